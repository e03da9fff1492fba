"""What `check_derivatives` returns."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    """One test. `ok` is None if it was skipped. `finding` gives the measurement, and the likely slip."""

    callback: str
    test: str
    ok: bool | None
    finding: str


@dataclass(frozen=True, repr=False)
class Report:
    """Print it to read it."""

    checks: tuple[Check, ...]

    @property
    def ok(self) -> bool:
        return all(check.ok is not False for check in self.checks)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        words = {True: "ok", False: "FAILED", None: "skipped"}
        lines = [f"{words[check.ok]:8}{check.callback}, {check.test}: {check.finding}" for check in self.checks]
        faulty = dict.fromkeys(check.callback for check in self.checks if check.ok is False)
        return "\n".join([*lines, f"Look at: {', '.join(faulty)}." if faulty else "All checks passed."])
