"""Time to a given accuracy, for this solver and its peers, in one run on one machine.

`python benchmarks/compare.py [PEER]...` writes results/benchmark/. Default: every peer.
Runs take turns, and each reports its best time, since other load can only slow it down.
"""

import json
import math
import platform
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import peers
import product
from matplotlib.figure import Figure

OURS, RIVAL = "fhn-dolfinx", "fenicsx-beat"
OUT = Path("results/benchmark")
ROUNDS, PATIENCE = 7, 70  # a run is repeated until either is used up; the latter in seconds
ATRIUM = peers.HERE.parent.parent / "shared" / "atrium"  # public data; skipped without it
ATRIUM_SETTINGS = {
    "no settings": {},
    "tuned": {
        "space.degree": 3,
        "time.step": 0.2,
        "time.method": "bdf",
        "time.order": 3,
        "time.reaction": "explicit",
        "solver.tolerance": 0.03,
    },
}
SHOWN = ("spiral", "pulse", "sheet")
SIMPLICES = ("triangle", "tetrahedron")


@dataclass
class Entry:
    solver: str
    problem: str
    target: float
    settings: dict
    error: float = math.inf
    seconds: float = math.inf
    spent: float = 0.0

    def measure(self):
        if self.solver == OURS:
            case = product.CASES / f"{self.settings['case']}.toml"
            changes = {key: x for key, x in self.settings.items() if key not in ("case", "ranks")}
            record = product.run(case, changes, self.settings.get("ranks", 1), self.problem)
            self.error, seconds = record["error"], record["seconds"]["stepping"]
        else:
            u, seconds = peers.solve(self.solver, self.problem, self.settings) or (None, math.inf)
            self.error = math.inf if u is None else peers.error(self.problem, u)
        self.seconds, self.spent = min(self.seconds, seconds), self.spent + seconds
        print(self.solver, self.settings, f"{self.error:.2e} in {seconds:.2f} s", flush=True)

    @property
    def reached(self):
        return self.error <= self.target and self.seconds <= peers.TIME_LIMIT


def our_entries():
    entries = {}
    for name in ("triangles-1e-2", "triangles-1e-3", "quadrilaterals-1e-2", "quadrilaterals-1e-3",
                 "adaptive-1e-3", "tetrahedra-1e-2"):  # fmt: skip
        problem = "pulse" if name.startswith("tetra") else "spiral"
        entries[name] = Entry(OURS, problem, float(name[-4:]), {"case": name})
        if name in ("triangles-1e-2", "tetrahedra-1e-2"):
            entries[f"{name} on two"] = Entry(OURS, problem, 1e-2, {"case": name, "ranks": 2})
    for problem in ("spiral", "pulse"):
        entries[problem] = Entry(OURS, problem, 1e-2, {"case": problem})
    entries["spiral on triangles"] = Entry(
        OURS, "spiral", 1e-2, {"case": "spiral", "mesh.cell_type": "triangle"}
    )
    entries["finer spiral"] = Entry(OURS, "spiral", 1e-3, {"case": "spiral", "accuracy": 5e-4})
    for name in ("sheet", "sheet-quadrilaterals", "sheet-triangles"):
        entries[name] = Entry(OURS, "sheet", 1e-2, {"case": name})
    return entries


def table(entries):
    lines = [
        "| Problem | Target | Solver | Settings | Error | Seconds | Speed against fenicsx-beat |",
        "|---|---|---|---|---|---|---|",
    ]
    for entry in sorted(entries, key=lambda e: (SHOWN.index(e.problem), -e.target, e.seconds)):
        rivals = [
            other.seconds
            for other in entries
            if (other.solver, other.problem, other.target) == (RIVAL, entry.problem, entry.target)
            and other.settings["shape"] in SIMPLICES
        ]
        ratio = f"{rivals[0] / entry.seconds:.3g} ×" if rivals else ""
        settings = ", ".join(f"{key} {value}" for key, value in entry.settings.items())
        settings = re.sub(rf"case {entry.problem}(?!-)", "**no settings**", settings)
        settings = settings.replace("**no settings**, ", "only ")
        cells = [entry.problem, f"{entry.target:.0e}", entry.solver, settings, f"{entry.error:.2e}"]
        cells += [f"{entry.seconds:.3g}", ratio if entry.reached else "not reached in ten minutes"]
        lines.append(f"| {' | '.join(cells)} |".replace("e-0", "e-"))
    return "\n".join(lines)


def ratios(ours):
    pairs = {
        "spiral, no settings against tuned triangles, in time": ("spiral", "triangles-1e-2"),
        "pulse, no settings against tuned tetrahedra, in time": ("pulse", "tetrahedra-1e-2"),
        "adaptive steps against our best fixed step, in time": (
            "adaptive-1e-3",
            "quadrilaterals-1e-3",
        ),
        "pulse, speed of two ranks against one": ("tetrahedra-1e-2", "tetrahedra-1e-2 on two"),
        "spiral, speed of two ranks against one": ("triangles-1e-2", "triangles-1e-2 on two"),
    }
    return "\n".join(
        f"- {k}: {ours[a].seconds / ours[b].seconds:.2f} ×" for k, (a, b) in pairs.items()
    )


def atrium():
    """With no settings and with an expert's, in turns."""
    case, reference = ATRIUM / "atrium.toml", ATRIUM / "reference.csv"
    best = dict.fromkeys(ATRIUM_SETTINGS, math.inf)
    lines = {}
    for name, changes in [*ATRIUM_SETTINGS.items()] * 2:
        record = product.run(case, changes | {"output.every": 400}, activations=reference)
        best[name] = min(best[name], record["seconds"]["stepping"])
        lines[name] = f"- atrium, {name}: {record['error']:.2e} in {best[name]:.3g} s"
    return "\n".join(lines.values()).replace("e-0", "e-")


def plot(entries):
    figure = Figure(figsize=(12, 4.2), dpi=110, layout="constrained")
    curves = {}
    for entry in entries:
        if entry.settings.keys().isdisjoint({"ranks", "mesh.cell_type"}):
            kind = entry.settings.get("shape") or re.sub(
                r"^sheet-|s?-1e-\d$|s$", "", entry.settings.get("case", "")
            )
            kind = "simplices" if kind.startswith(("tri", "tet")) else kind
            kind = "its own choices" if entry.settings.get("case") == entry.problem else kind
            curves.setdefault(", ".join(filter(None, [entry.solver, kind])), []).append(entry)
    for axes, problem in zip(figure.subplots(1, 3, width_ratios=(3, 2, 2)), SHOWN, strict=True):
        for index, (label, own) in enumerate(curves.items()):
            points = sorted((e.seconds, e.error) for e in own if e.problem == problem)
            style = "o-" if label.startswith(OURS) else "s--"
            axes.loglog(
                [x for x, _ in points], [y for _, y in points], style, c=f"C{index}", label=label
            )
        axes.set(title=problem, xlabel="seconds of stepping, one core", ylabel="relative error")
        axes.set_ylim(3e-4, 1e-1)
        axes.grid(alpha=0.3)
    figure.legend(handles=axes.lines, loc="outside right upper")
    figure.savefig(OUT / "benchmark.png")


def processor():
    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    return next((x.split(": ")[1] for x in lines if x.startswith("model name")), platform.machine())


def main():
    settings, ours = json.loads((peers.HERE / "settings.json").read_text()), our_entries()
    entries = [*ours.values()]
    entries += [Entry(name, **best) for name in sys.argv[1:] or settings for best in settings[name]]
    for _ in range(ROUNDS):
        for entry in entries:
            if entry.spent < PATIENCE:
                entry.measure()
    OUT.mkdir(parents=True, exist_ok=True)
    report = f"{processor()}\n\n{table(entries)}\n\n{ratios(ours)}\n"
    report += f"{atrium()}\n" if ATRIUM.is_dir() else ""
    (OUT / "benchmark.md").write_text(report)
    plot(entries)
    print(report, f"Written to {OUT}", sep="\n")


if __name__ == "__main__":
    main()
