"""The iteration table."""

from .._model.result import Iteration

HEADER = (
    f"{'iter':>5} {'objective':>17} {'violation':>10} {'optimality':>10} {'step':>9} "
    f"{'sigma':>9} {'penalty':>9} {'lanczos':>7} {'krylov':>7}"
)


def table_row(row: Iteration) -> str:
    return (
        f"{row.nit:5d} {row.fun:17.9e} {row.constr_violation:10.2e} {row.optimality:10.2e} {row.step_norm:9.2e} "
        f"{row.sigma:9.2e} {row.penalty:9.2e} {row.lanczos_steps:7d} {row.krylov_iterations:7d}"
        f"{'' if row.accepted else '  rejected'}"
    )
