"""Checked copies of what users hand over, and the small records that the layers above share."""
