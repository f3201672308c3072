"""The keys of a case file, with their types and ranges."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PrivateAttr

from ..model.definition import Definition
from ..model.presets import PRESETS

CASE_FORMAT = 1
DEFAULT_ACCURACY = 1e-3
#: What the solver chooses unless the case gives it. Until then, a `Case` holds a stand-in.
PLANNED_KEYS = (
    *("mesh.cells", "mesh.cell_type", "space.degree", "space.collocation", "space.reaction"),
    *("time.tolerance", "time.reaction", "solver.tolerance"),
)

FormulaText = float | str
#: A tag, a name or a condition; or a tag or a name with the kind of group that is meant.
Part = (
    int
    | str
    | Annotated[dict[Literal["surface", "cells"], int | str], Field(min_length=1, max_length=1)]
)
Place = Part | Annotated[list[Part], Field(min_length=1)]
Positive = Annotated[float, Field(gt=0)]
Speed = Annotated[float, Field(ge=0, le=1e70)]
Point = Annotated[list[float], Field(min_length=1, max_length=3)]


class Table(BaseModel):
    model_config = ConfigDict(
        defer_build=True,
        extra="forbid",
        strict=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
    )


def gives(table: Table, key: str) -> bool:
    return key in table.model_fields_set and getattr(table, key) is not None


def suggest(table: Table, key: str, value: Any) -> None:
    """Give an open key a stand-in, and leave it open."""
    if not gives(table, key):
        table.model_fields_set.discard(key)
        vars(table)[key] = value


class Mesh(Table):
    box: Annotated[list[Point | float], Field(min_length=2, max_length=2)] | None = None
    """Two opposite corners, in 1, 2 or 3 dimensions."""
    cells: list[Annotated[int, Field(ge=1)]] | Annotated[int, Field(ge=1)] | None = None
    """Cells along each axis of the box. Default: from the accuracy."""
    grid: list[Annotated[list[float], Field(min_length=2)]] | None = None
    """For each axis of the box, where its cells end. Default: on the jumps of the tissue."""
    cuts: list[str] | None = None
    """Smooth formulas, on whose zeros the box's cells are cut. Default: the tissue's jumps."""
    cell_type: (
        Literal["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"] | None
    ) = None
    """Cells of the box. Default: simplices if `cells` is given, else the fastest."""
    file: str | None = None
    """A mesh file, or a picture or voxel image as a mask, instead of a box."""
    data: str | list[str] | None = None
    """More files on the same nodes, with tags or fibres."""
    tags: str | None = None
    """The cell array that holds the tags. Default: the one that looks like it."""
    weld: bool = False
    """Makes one of nodes that coincide, so that waves cross the seams between pieces."""
    scale: Positive = 1.0
    """Multiplies the coordinates."""
    refine: Annotated[int, Field(ge=0, le=24)] = 0
    """Uniform refinements."""
    fibres: Annotated[list[FormulaText], Field(min_length=1, max_length=3)] | str | None = None
    """A vector of formulas, the name of an array, or a file that holds one."""
    periodic: list[Literal["x", "y", "z"]] | None = None
    """The axes along which opposite faces are one."""


class Data(Table):
    array: str | None = None
    """A point or cell array of the mesh, or of `file`."""
    file: str | None = None
    """A grid that is stretched over the mesh: .npy, .png, .tif, .csv or .vti."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] | None = None
    """Of a smooth random field, with mean 0 and variance 1."""
    length: Positive | None = None
    """The distance at which that field's correlation has fallen to 1/e."""

    @property
    def is_of_mesh(self) -> bool:
        return self.array is not None and self.file is None


class Space(Table):
    degree: Annotated[int, Field(ge=1, le=8)] = 4
    """Degree m of the Lagrange elements. Default: from the accuracy."""
    collocation: Literal["gauss", "lobatto"] = "gauss"
    """The points and weights of the inner product. Default: lobatto on a box that is left open."""
    quadrature_degree: Annotated[int, Field(ge=2, le=30)] | None = None
    """Degree to which the Gauss rule is exact. Default: 2m."""
    reaction: Literal["quadrature", "nodal"] = "quadrature"
    """Where the kinetics are evaluated: at the collocation points, or, faster, at the nodes."""
    gradient_penalty: Annotated[float, Field(ge=0)] = 0.0
    """Weight of the penalty on jumps of the gradient."""


class Prepace(Table):
    period: Positive
    """Time from one beat to the next."""
    count: Annotated[int, Field(ge=1, le=10**5)]
    """Number of beats."""


class Model(Table):
    kinetics: Annotated[str, Field(json_schema_extra={"enum": list(PRESETS)})] | None = None
    """A preset. Default: fitzhugh-nagumo."""
    parameters: dict[str, FormulaText] = {}
    """Values for the model's parameters and for your own. One may use t and the fields."""
    scale: dict[str, FormulaText] | None = None
    """Factors of parameters. Each multiplies whatever the model or a region gives."""
    file: str | None = None
    """A cell model, instead of a preset: CellML, .mmt or .ode."""
    voltage: str | None = None
    """The file's name for the voltage; as "-V" for its negative. Default: found in the file."""
    voltage_unit: Literal["mV", "V"] | None = None
    """The voltage's unit, if the file declares none that is a voltage. Default: mV."""
    stimulus: str | Annotated[list[str], Field(min_length=1)] | None = None
    """The file's own stimuli, which are switched off, or "none". Default: found in the file."""
    time_unit: Literal["ms", "s"] | None = None
    """The file's unit of time, if it declares none. Default: guessed from its other units."""
    prepace: Prepace | None = None
    """Start from a single cell that has been paced."""
    manufactured: bool = False
    """Add the sources that make each field's `exact` the solution."""


class Anisotropy(Table):
    along: FormulaText
    """Diffusion along the fibres."""
    across: FormulaText
    """Diffusion across the fibres."""


class Speeds(Table):
    along: Speed
    """Speed along the fibres."""
    across: Speed
    """Speed across the fibres."""


class FieldTable(Table):
    diffusion: FormulaText | Anisotropy = 0.0
    """A formula in space, or values along and across the fibres."""
    speed: Speed | Speeds | None = None
    """In place of the diffusion: the speed of a plane wave, which is matched on this mesh."""
    initial: FormulaText | None = None
    """Default: `exact` at t = 0, else the rest state."""
    reaction: FormulaText | None = None
    """Replaces the kinetics of this field."""
    source: FormulaText | None = None
    """Added to the time derivative."""
    exact: FormulaText | None = None
    """The solution against which errors are reported."""


class Initial(Table):
    run: str
    """A result folder, whose last state starts each field that has no `initial`."""


class Boundary(Table):
    where: Place = "all"
    """The part of the boundary."""
    robin: dict[str, FormulaText] = {}
    """β of ∂w/∂n = −βw, for each field."""
    value: dict[str, FormulaText] = {}
    """Dirichlet values, for each field."""
    flux: dict[str, FormulaText] = {}
    """Inward flux, for each field."""


class Region(Table):
    where: Place
    """The cells of the region."""
    diffusion: dict[str, FormulaText | Anisotropy] = {}
    """Diffusion in the region, for each field."""
    speed: dict[str, Speed | Speeds] | None = None
    """In place of that: the speed of a plane wave in the region."""
    parameters: dict[str, FormulaText] = {}
    """Parameters in the region."""
    scale: dict[str, FormulaText] | None = None
    """Further factors of parameters in the region."""


class Stimulus(Table):
    where: Place
    """A condition, a region or a tagged surface."""
    start: Annotated[float, Field(ge=0)] = 0.0
    """Start of the first pulse."""
    duration: Positive
    """Length of each pulse."""
    amplitude: FormulaText
    """Added to the field's time derivative."""
    period: Positive | None = None
    """Time from one pulse to the next."""
    count: Annotated[int, Field(ge=1)] | None = None
    """Number of pulses. Default: until the end."""
    field: str | None = None
    """The field that is stimulated. Default: u."""


class Time(Table):
    end: Positive
    """The last time."""
    step: Positive | None = None
    """The step of a uniform grid."""
    intervals: Annotated[int, Field(ge=1)] | None = None
    """Intervals of the exponential grid, each of two steps."""
    tolerance: Annotated[float, Field(ge=1e-13, le=0.1)] | None = None
    """Local error of adaptive steps. Default, without step or intervals: from the accuracy."""
    max_step: Positive | None = None
    """The longest adaptive step."""
    method: Literal["stabilised", "leapfrog", "bdf"] | None = None
    """Default: stabilised with step or intervals, else bdf."""
    order: Annotated[int, Field(ge=1, le=5)] | None = None
    """Order of bdf (default 2); with adaptive steps, the highest order (default 5)."""
    reaction: Literal["diagonal", "explicit", "implicit"] = "explicit"
    """How the corrector treats the reaction. Default: diagonal with bdf, else explicit."""
    damping: Positive | None = None
    """A decay rate that bdf takes out of an explicit reaction, to allow longer steps."""
    allow_unstable: bool = False
    """Run leapfrog beyond its stability limit."""


class Solver(Table):
    backend: Literal["forms", "kernels"] | None = None
    """The plain solver, or the fast one. Default: forms for leapfrog or with petsc options."""
    tolerance: Annotated[float, Field(ge=1e-15, le=0.1)] | None = None
    """Factor by which each solve reduces the predictor's residual."""
    petsc: dict[str, bool | int | float | str] = {}
    """PETSc options for the corrector. Default: chosen from the problem."""


class Output(Table):
    every: Positive | None = None
    """Time between saved fields. Default: a fiftieth of the run."""
    fields: Annotated[list[str], Field(min_length=1)] | None = None
    """The fields that are saved and probed. Default: all, or u alone for a cell model."""
    pictures: bool = True
    """Write final.png and report.html."""
    probes: list[Point] | str = []
    """Points, or the path of a CSV file of them."""
    probe_every: Positive | None = None
    """Time between rows of probes.csv and ecg.csv. Default: every step."""
    activation: float | None = None
    """Threshold of u for activation and recovery times."""
    repolarisation: Annotated[float, Field(gt=0, lt=100)] | None = None
    """Recovery is at this percentage of the way back from a beat's peak to where it started."""
    tips: Annotated[dict[str, float], Field(min_length=2, max_length=2)] | None = None
    """Levels of two fields. A spiral tip is where their curves cross."""
    electrodes: list[Point] | str = []
    """Points of the pseudo-ECG, or the path of a CSV file of them."""
    checkpoint_every: Positive | None = None
    """Model time between checkpoints. Default: five minutes of wall time."""


class Case(Table):
    """A simulation, as a case file describes it. `load_case` makes one."""

    format: Annotated[int, Field(ge=1)] = CASE_FORMAT
    """Version of the case format."""
    accuracy: Annotated[float, Field(ge=1e-8, le=0.1)] = DEFAULT_ACCURACY
    """The relative error in the speed and duration of waves that open settings aim for."""
    verify: bool | None = None
    """Measure the error by a finer run, and refine open settings. Default: where that is cheap."""
    mesh: Mesh = Mesh()
    space: Space = Space()
    model: Model = Model()
    data: dict[str, Data] = {}
    fields: dict[str, FieldTable] = {}
    initial: Initial | None = None
    boundary: list[Boundary] = []
    region: list[Region] = []
    stimulus: list[Stimulus] = []
    time: Time
    solver: Solver = Solver()
    output: Output = Output()

    _origin: str = PrivateAttr("case")
    _kinetics: Definition = PrivateAttr(Definition())
    _objects: dict[str, Any] = PrivateAttr(default_factory=dict)

    @property
    def objects(self) -> dict[str, Any]:
        """The entries of `data` that a script gives: arrays, callables and DOLFINx functions."""
        return self._objects

    @property
    def data_names(self) -> list[str]:
        return [*self.data, *self._objects]

    @property
    def kinetics(self) -> Definition:
        """What `model` names, once the case is loaded."""
        return self._kinetics

    @kinetics.setter
    def kinetics(self, kinetics: Definition) -> None:
        self._kinetics = kinetics

    @property
    def origin(self) -> str:
        """The name or the file that the case was loaded from."""
        return self._origin

    @origin.setter
    def origin(self, origin: str) -> None:
        self._origin = origin

    def as_dict(self) -> dict[str, Any]:
        """The tables of an equivalent case file. `load_case` takes them back."""
        tables = self.as_record()
        return tables | ({"data": tables["data"] | self._objects} if self._objects else {})

    def as_record(self) -> dict[str, Any]:
        """The same for JSON. A script's own data stand as empty tables."""
        tables = self.model_dump(exclude_none=True)
        tables["data"] |= {name: {} for name in self._objects}
        if not tables["data"]:
            del tables["data"]
        for table, name in (key.split(".") for key in open_keys(self)):
            tables[table].pop(name, None)
        if not gives(self, "accuracy"):
            del tables["accuracy"]
        for field in tables["fields"].values():
            if "speed" in field:
                del field["diffusion"]
        if self.kinetics.is_cell:  # its many states are the model's, not the case's
            told = [n for n, field in self.fields.items() if n == "u" or field != FieldTable()]
            tables["fields"] = {name: tables["fields"][name] for name in told}
        return tables


def open_keys(case: Case) -> list[str]:
    """The planned keys that have not been given, or chosen yet."""
    parts = (key.split(".") for key in PLANNED_KEYS)
    return [".".join(key) for key in parts if not gives(getattr(case, key[0]), key[1])]


def owners(case: Case) -> dict[str, Model | Region]:
    """The tables that can set or scale parameters, by their keys."""
    return {"model": case.model} | {f"region[{i}]": region for i, region in enumerate(case.region)}
