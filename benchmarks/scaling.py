"""How cost grows with the mesh and falls with the ranks."""

from concurrent.futures import ThreadPoolExecutor
from statistics import median

from launch import FICHERA, L_SHAPE, launch
from tables import print_table


def median_run(repeats, case, degree, **job):
    runs = [launch("ailfem", case, degree, **job) for _ in range(repeats)]
    return sorted(runs, key=lambda levels: levels[-1]["seconds"])[repeats // 2]


def growth(repeats):
    """Total time and peak memory per unknown, over a factor of ten."""
    rows = []
    for case, degree, theta, dofs in [
        (L_SHAPE, 1, None, 3e6),
        (L_SHAPE, 2, None, 3e6),
        (FICHERA, 1, None, 5e5),
        (FICHERA, 2, None, 1.5e6),
        (L_SHAPE, 1, 0.1, 5e5),
    ]:
        small, large = (
            median_run(repeats, case, degree, theta=theta, max_dofs=n)[-1]
            for n in (dofs / 10, dofs)
        )
        costs = [1e6 * level["seconds"] / level["dofs"] for level in (small, large)]
        shares = [level["phases"]["DOLFINx refine"] / level["seconds"] for level in (small, large)]
        rest = [cost * (1 - share) for cost, share in zip(costs, shares, strict=True)]
        rows.append(
            {
                "run": f"{case.title}, degree {degree}" + f", theta {theta}" * bool(theta),
                "unknowns": f"{small['dofs']:,} and {large['dofs']:,}",
                "microseconds each": f"{costs[0]:.1f} and {costs[1]:.1f}",
                "ratio": f"{costs[1] / costs[0]:.2f}",
                "without DOLFINx refine": f"{rest[1] / rest[0]:.2f}",
                "peak bytes each": f"{large['peak_bytes'] / large['dofs']:,.0f}",
            }
        )
    print_table("Growth", rows)


def speed_up(repeats):
    """Two ranks beside one, and beside the best that two cores can do: two runs half as large."""

    def cost(degree, dofs, ranks=1):
        last = launch("ailfem", L_SHAPE, degree, ranks, max_dofs=dofs)[-1]
        return 1e6 * last["seconds"] / last["dofs"]

    def halves(degree):
        with ThreadPoolExecutor() as pool:
            return max(pool.map(cost, [degree] * 2, [5e5] * 2)) / 2

    rows = []
    for degree in (2, 4):
        # In turns, so that a slow spell of the machine hits all alike.
        turns = [(cost(degree, 1e6), cost(degree, 1e6, 2), halves(degree)) for _ in range(repeats)]
        one, two, apart = map(median, zip(*turns, strict=True))
        rows.append(
            {"degree": degree, "1 rank": f"{one:.1f}", "2 ranks": f"{two:.1f}"}
            | {"speed-up": f"{one / two:.2f}", "that of two halves": f"{one / apart:.2f}"}
            | {"share": f"{apart / two:.0%}"}
        )
    print_table("Microseconds for each of 1,000,000 unknowns on the L-shape", rows)


def balance():
    """The fullest rank and the iteration counts on levels with 10,000 cells or more."""
    rows = []
    for degree in (1, 2, 4):
        row = {"degree": degree}
        for ranks in (1, 4, 8):
            levels = launch("ailfem", L_SHAPE, degree, ranks=ranks, max_dofs=3e5)
            fine = [level for level in levels if level["cells"] >= 1e4]
            row[f"iterations on {ranks}"] = _iterations(fine)
            if ranks > 1:
                row[f"fullest of {ranks}"] = f"{max(level['imbalance'] for level in fine):.2f}"
        rows.append(row)
    print_table("Linear iterations per step, and the fullest rank over the mean", rows)


def iterations():
    """Linear iterations per step, by decade."""
    rows = []
    for degree, dofs in [(1, 1e6), (2, 3e5), (4, 3e5)]:
        for theta in (None, 0.5, 0.1):
            levels = launch("ailfem", L_SHAPE, degree, theta=theta, max_dofs=dofs)
            rows.append(
                {"degree": degree, "theta": theta or "default"}
                | {
                    f"from 1e{k}": _iterations([x for x in levels if 1 <= x["dofs"] / 10**k < 10])
                    for k in (3, 4, 5, 6)
                }
            )
    print_table("Linear iterations per step, by unknowns", rows)


def certificate(repeats):
    """One certificate beside the run that it certifies."""
    rows = []
    for degree in (1, 2):
        for dofs in (1e5, 1e6):
            runs = [
                launch("ailfem", L_SHAPE, degree, max_dofs=dofs, certify=True)[-1]
                for _ in range(repeats)
            ]
            run, bound = (
                median(x[name] for x in runs) for name in ("seconds", "certificate_seconds")
            )
            rows.append(
                {"degree": degree, "unknowns": f"{runs[0]['dofs']:,}", "run": f"{run:.2f} s"}
                | {"certificate": f"{bound:.2f} s", "ratio": f"{bound / run:.1f}"}
            )
    print_table("The certificate's cost", rows)


def _iterations(levels):
    counts = [round(level["linear_iterations"] / level["steps"]) for level in levels]
    return " to ".join(map(str, sorted({min(counts), max(counts)}))) if counts else ""
