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
from matplotlib.ticker import NullFormatter
from solvers.problems import SHARED

OURS, RIVAL = "fhn-dolfinx", "fenicsx-beat"
OUT = Path("results/benchmark")
# Every solver that reaches the target takes a problem so many times.
ROUNDS = {"ventricle": 1, "atrium": 3, "sheet": 3, "spiral": 4, "pulse": 2}
SIMPLICES = ("triangle", "tetrahedron")


@dataclass
class Entry:
    solver: str
    problem: str
    target: float
    settings: dict
    #: Of a slow peer: how many steps it takes here, and the error of its whole run in the sweep.
    projected: dict | None = None
    error: float = math.inf
    seconds: float = math.inf
    wall: float = math.inf

    def measure(self):
        if self.solver == OURS:
            case = product.case_file(self.settings["case"])
            changes = {key: x for key, x in self.settings.items() if key not in ("case", "ranks")}
            record = product.run(case, changes, self.settings.get("ranks", 1), self.problem)
            self.error, seconds = record["error"], record["seconds"]["stepping"]
            self.wall = min(self.wall, record["wall"])
        elif self.projected:
            settings = self.settings | {"only": self.projected["only"]}
            self.error = self.projected["error"]
            _, seconds = peers.solve(self.solver, self.problem, settings)
        else:
            u, seconds = peers.solve(self.solver, self.problem, self.settings) or (None, math.inf)
            self.error = math.inf if u is None else peers.error(self.problem, u)
        self.seconds = min(self.seconds, seconds)
        print(self.solver, self.settings, f"{self.error:.2e} in {seconds:.2f} s", flush=True)

    @property
    def words(self):
        settings = ", ".join(f"{key} {value}" for key, value in self.settings.items())
        settings = re.sub(rf"case {self.problem}(?!-)", "**no settings**", settings)
        return settings.replace("**no settings**, ", "only ")

    @property
    def reached(self):
        return self.error <= self.target


def our_entries():
    entries = {
        "ventricle": Entry(OURS, "ventricle", 1e-2, {"case": "ventricle", "accuracy": 1e-2}),
        "ventricle on two": Entry(
            OURS, "ventricle", 1e-2, {"case": "ventricle", "accuracy": 1e-2, "ranks": 2}
        ),
        "atrium": Entry(OURS, "atrium", 2e-3, {"case": "atrium"}),
    }
    for target in (1e-2, 2e-3):
        settings = {"case": "atrium", "accuracy": target}
        entries[f"atrium at {target}"] = Entry(OURS, "atrium", target, settings)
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
        own = {"accuracy": 1e-2} if name == "sheet" else {}
        entries[name] = Entry(OURS, "sheet", 1e-2, {"case": name, **own})
    entries["looser sheet"] = Entry(OURS, "sheet", 1e-2, {"case": "sheet", "accuracy": 0.03})
    plain = {"solver.backend": "forms"}
    entries["plain spiral"] = Entry(OURS, "spiral", 1e-2, {"case": "spiral", **plain})
    entries["plain atrium"] = Entry(
        OURS, "atrium", 1e-2, {"case": "atrium", "accuracy": 1e-2, **plain}
    )
    return entries


def rival_of(entry, entries):
    goal = RIVAL, entry.problem, entry.target
    rivals = (other for other in entries if (other.solver, other.problem, other.target) == goal)
    return next((x for x in rivals if x.settings.get("shape", "triangle") in SIMPLICES), None)


def headline(entries):
    """The README's table. Rows with no key set by hand come first."""
    lines = [
        "| Problem | Error | Our settings | Our stepping | fenicsx-beat's | Ratio "
        "| Our whole command |",
        "|---" * 7 + "|",
    ]
    own = [x for x in entries if x.solver == OURS and x.reached and rival_of(x, entries)]
    own = [x for x in own if x.settings.keys() <= {"case", "accuracy"}]
    for x in sorted(
        own, key=lambda x: (x.settings["case"] != x.problem, [*ROUNDS].index(x.problem), -x.target)
    ):
        rival, case = rival_of(x, entries), x.settings["case"]
        words = x.words if case == x.problem else f"tuned: `{case}`"
        cells = [x.problem, f"{x.target:.0e}".replace("e-0", "e-"), words.replace("*", "")]
        cells += [
            f"{x.seconds:.2g} s",
            f"{rival.seconds:.3g} s" + " (projected)" * bool(rival.projected),
        ]
        cells += [f"{rival.seconds / x.seconds:.2g} ×", f"{x.wall:.2g} s"]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def table(entries):
    lines = [
        "| Problem | Target | Solver | Settings | Error | Stepping, s | Command, s "
        "| Speed against fenicsx-beat |",
        "|---|---|---|---|---|---|---|---|",
    ]
    order = list(ROUNDS)
    for entry in sorted(entries, key=lambda e: (order.index(e.problem), -e.target, e.seconds)):
        rival = rival_of(entry, entries)
        ratio, settings = f"{rival.seconds / entry.seconds:.3g} ×" if rival else "", entry.words
        cells = [entry.problem, f"{entry.target:.0e}", entry.solver, settings, f"{entry.error:.2e}"]
        cells += [f"{entry.seconds:.3g}" + " (projected)" * bool(entry.projected)]
        cells += [f"{entry.wall:.3g}" * (entry.solver == OURS)]
        cells += [ratio if entry.reached else "not reached"]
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
        "spiral, the plain solver against the kernels, in time": ("plain spiral", "spiral"),
        "ventricle, speed of two ranks against one": ("ventricle", "ventricle on two"),
        "pulse, speed of two ranks against one": ("tetrahedra-1e-2", "tetrahedra-1e-2 on two"),
        "spiral, speed of two ranks against one": ("triangles-1e-2", "triangles-1e-2 on two"),
    }
    lines = [f"- {k}: {ours[a].seconds / ours[b].seconds:.2f} ×" for k, (a, b) in pairs.items()]
    besides = 1 - ours["ventricle"].seconds / ours["ventricle"].wall
    return [*lines, f"- ventricle, all but the stepping: {besides:.0%} of the command's time"]


def steps_on_tetrahedra():
    """Sixty steps of 0.8 on 117,649 nodes, with each solver's start spread over them."""
    changes = {
        "fields.u.initial": "sin(9*x)^2*cos(7*y + 5*z)^2",
        "time.end": 48,
        "output.every": 48,
    }
    for degree in (1, 2):
        cells, times = 48 // degree, []
        own = changes | {"mesh.cells": cells, "space.degree": degree}
        settings = {"shape": "tetrahedron", "degree": degree, "cells": cells, "steps": 60}
        for _ in range(2):
            record = product.run(product.CASES / "tetrahedra-1e-2.toml", own)
            trials = (settings | {"solver": name, "only": 20} for name in ("icc", "jacobi"))
            theirs = min(peers.solve(RIVAL, "active", trial)[1] for trial in trials)
            times.append((record["seconds"]["stepping"], theirs))
        ours, theirs = (1e3 * min(column) / 60 for column in zip(*times, strict=True))
        yield (f"- a step on tetrahedra of degree {degree}, all tissue active: {ours:.1f} ms "
               f"against {theirs:.0f} ms, {theirs / ours:.1f} ×")  # fmt: skip


def plot(entries):
    figure = Figure(figsize=(12, 6.5), dpi=110, layout="constrained")
    curves = {}
    for entry in entries:
        if entry.settings.keys().isdisjoint({"ranks", "mesh.cell_type", "solver.backend"}):
            kind = entry.settings.get("shape") or re.sub(
                r"^sheet-|s?-1e-\d$|s$", "", entry.settings.get("case", "")
            )
            is_simplex = kind.startswith(("tri", "tet")) or (entry.solver, kind) == (RIVAL, "")
            kind = "simplices" if is_simplex else kind
            kind = "its own choices" if entry.settings.get("case") == entry.problem else kind
            curves.setdefault(", ".join(filter(None, [entry.solver, kind])), []).append(entry)
    *panels, key = figure.subplots(2, 3).ravel()
    for axes, problem in zip(panels, ROUNDS, strict=True):
        for index, (label, own) in enumerate(curves.items()):
            points = sorted((e.seconds, e.error) for e in own if e.problem == problem)
            style = "o-" if label.startswith(OURS) else "s--"
            axes.loglog(
                [x for x, _ in points], [y for _, y in points], style, c=f"C{index}", label=label
            )
        axes.set(title=problem, xlabel="seconds of stepping, one core", ylabel="relative error")
        axes.set_ylim(3e-4, 1.5e-1)
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    key.legend(handles=axes.lines, loc="center")
    key.set_axis_off()
    figure.savefig(OUT / "benchmark.png")


def processor():
    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    return next((x.split(": ")[1] for x in lines if x.startswith("model name")), platform.machine())


def main():
    settings, ours = json.loads((peers.HERE / "settings.json").read_text()), our_entries()
    entries = [*ours.values()]
    entries += [Entry(name, **best) for name in sys.argv[1:] or settings for best in settings[name]]
    entries = [entry for entry in entries if entry.problem != "atrium" or SHARED.is_dir()]
    peers.make_ventricle()
    for turn in range(max(ROUNDS.values())):
        for entry in entries:
            if turn == 0 or (turn < ROUNDS[entry.problem] and entry.reached):
                entry.measure()
    OUT.mkdir(parents=True, exist_ok=True)
    lines = "\n".join([*ratios(ours), *steps_on_tetrahedra()])
    report = f"{processor()}\n\n{headline(entries)}\n\n{table(entries)}\n\n{lines}\n"
    (OUT / "benchmark.md").write_text(report)
    plot(entries)
    print(report, f"Written to {OUT}", sep="\n")


if __name__ == "__main__":
    main()
