"""How the solve of a drop ended."""

import enum


class Status(enum.IntEnum):
    """How a drop ended. Only the first two are successes. Run files store these numbers."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    FAILED_CHANNEL = 2
    FAILED_SDP = 3
    FAILED_NUMERICS = 4
    OUTAGE = 5
    INFEASIBLE = 6
    MISSED_TARGET = 7

    @property
    def message(self) -> str:
        return (
            "the last iterations gained less than the tolerance",
            "a valid design that was still improving; raise solver.iterations or effort for more",
            "its channel holds NaN or infinity; mend the input",
            "a stock back end did not solve an SDP accurately; use solver.sdp = batched",
            "its rate or design is not finite; check the units of the channels and the powers",
            "it cannot meet system.sinr_target_db or min_rate within system.power_dbm",
            "the method's design breaks a constraint",
            "it misses its target because of errors in the estimate or the hardware, and not for "
            "lack of power; lower the errors, or set solver.rate_margin",
        )[self]


UNSERVED = (Status.OUTAGE, Status.MISSED_TARGET)  # valid designs that leave a user short
STATUS_NAMES = [status.name.lower() for status in Status]  # as tables spell them, by code
