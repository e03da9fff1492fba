"""What a new process pays before its first answer."""

_SOLVE = "case = gallery.semilinear2d({}); assert sarc_mf.solve(case.problem, case.x0).success"
_IMPORT = "import sarc_mf; from sarc_mf import gallery"
_EMPTY_CACHE = """
import os, tempfile
folder = tempfile.TemporaryDirectory()
os.environ["NUMBA_CACHE_DIR"] = folder.name
"""


class Startup:
    number, repeat, rounds = 1, 3, 1

    def timeraw_import(self) -> str:
        return "import sarc_mf"

    def timeraw_first_small_solve(self) -> tuple[str, str]:
        return _SOLVE.format(24), _IMPORT

    def timeraw_first_solve_with_cached_kernels(self) -> tuple[str, str]:
        return _SOLVE.format(64), _IMPORT

    def timeraw_first_compilation(self) -> tuple[str, str]:
        return _SOLVE.format(64), _EMPTY_CACHE + _IMPORT


class WholeCompilation:
    number, repeat, rounds, timeout = 1, 1, 1, 600

    def timeraw_compile(self) -> tuple[str, str]:
        return "assert main(['compile', '--quiet']) == 0", _EMPTY_CACHE + "from sarc_mf._cli import main"
