"""How the time per drop grows with the number of drops, atoms, layers and users."""

from typing import Any

from common import header, measure, row

CASES: list[tuple[str, int, dict[str, Any]]] = [
    *((f"{drops} drop{'s' * (drops > 1)}", drops, {}) for drops in (1, 16, 256, 2048)),
    *(
        (f"N = {n * n}", max(16, 4096 // n**2), {"surface.columns": n, "surface.rows": n})
        for n in (4, 8, 10, 14, 20)
    ),
    *((f"L = {layers}", 256, {"surface.layers": layers}) for layers in (1, 6, 12)),
    *((f"K = M = {k}", 256, {"system.users": k, "system.antennas": k}) for k in (2, 8, 16)),
    ("K = 6, M = 4", 256, {"system.users": 6}),
]

header("Case", "`quick`", "`normal`", "`ao`, one iteration")
for name, drops, settings in CASES:
    quick, normal = (
        measure(
            settings | {"solver.effort": e}, max(drops, 256) if settings and e == "quick" else drops
        )[0]
        for e in ("quick", "normal")
    )
    ao = settings | {"solver.method": "ao", "solver.iterations": 1}
    measure(ao | {"solver.order": "BT"}, 1, 1)  # builds the layers
    row(
        name,
        quick,
        normal,
        measure(ao, min(drops, 128) if not settings else max(2, drops // 8), 1)[0],
    )
