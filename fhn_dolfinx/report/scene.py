"""Drawing one array on a mesh of any dimension."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d import proj3d
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from .results import Frames

COLOURS = colormaps["viridis"].with_extremes(bad="0.85")
_ELEVATION, _AZIMUTH = 25, -55


def limits_of(*arrays: np.ndarray) -> tuple[float, float]:
    finite = np.concatenate([array[np.isfinite(array)] for array in arrays])
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
    margin = 0.0 if high - low > 1e-12 * abs(high) else max(abs(high), 1e-3) / 10
    return low - margin, high + margin


class _Skin(Artist):
    """Smoothly coloured triangles in 3D axes, drawn from back to front."""

    def __init__(self, corners: np.ndarray, colours: np.ndarray) -> None:
        super().__init__()
        self._corners, self._colours = corners, colours
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        axes: Any = self.axes
        projected = proj3d.proj_transform(*self._corners.reshape(-1, 3).T, axes.M)
        x, y, depth = np.reshape(projected, (3, -1, 3))
        order = np.argsort(-depth.mean(axis=1))
        context = renderer.new_gc()
        flat = np.stack([x, y], axis=-1)[order]
        renderer.draw_gouraud_triangles(
            context, flat, self._colours[order], axes.transData.frozen()
        )
        context.restore()


class Scene:
    """With `cut`, the quarter of a solid that faces the viewer is left out."""

    def __init__(self, frames: Frames, *, cut: bool = False) -> None:
        self._points, self._frames = frames.points, frames
        self.is_curve = frames.ambient_dimension == 1
        self.is_spatial = frames.ambient_dimension == 3
        if frames.dimension == 1:
            self._pieces = frames.segments()
            return
        kept = np.ones(len(frames.cells), bool)
        if cut and frames.dimension == 3:
            middle = (self._points.min(axis=0) + self._points.max(axis=0)) / 2
            x, y = (
                (self._points[:, a].copy() - middle[a])[frames.cells[:, :8]].sum(axis=1)
                for a in (0, 1)
            )
            kept = (x <= 0) | (y >= 0) | ((x > 0) & (y < 0)).all()
        self._pieces = frames.triangles(kept)

    def axes(self, figure: Figure, *position: int) -> Any:
        low, high = self._points.min(axis=0), self._points.max(axis=0)
        if not self.is_spatial:
            axes = figure.add_subplot(*position, xlabel="x", xlim=(low[0], high[0]))
            if not self.is_curve:
                aspect = "equal" if 1 / 12 < (high - low)[0] / (high - low)[1] < 12 else "auto"
                axes.set(ylabel="y", ylim=(low[1], high[1]), aspect=aspect)
            return axes
        spans = np.maximum(high - low, (high - low).max() / 50)
        spatial: Any = figure.add_subplot(*position, projection="3d", computed_zorder=False)
        for name, start, span in zip("xyz", low, spans, strict=True):
            spatial.set(**{f"{name}label": name, f"{name}lim": (start, start + span)})
        spatial.set_box_aspect(spans, zoom=0.88)
        spatial.view_init(_ELEVATION, _AZIMUTH)
        spatial.locator_params(nbins=4)
        return spatial

    def draw(
        self,
        axes: Any,
        values: np.ndarray,
        label: str,
        limits: tuple[float, float] | None = None,
        *,
        isolines: np.ndarray | None = None,
        colour_bar: bool = True,
    ) -> list[Artist]:
        scale = ScalarMappable(Normalize(*(limits or limits_of(values))), COLOURS)
        corners, nodal = self._points[self._pieces], values[self._pieces]
        if self.is_curve:
            low, high = scale.get_clim()
            axes.set(ylabel=label, ylim=(low - (high - low) / 20, high + (high - low) / 20))
            return [
                axes.add_collection(LineCollection(list(np.stack([corners[..., 0], nodal], -1))))
            ]
        if colour_bar:
            self.add_colour_bar(axes, label, scale.get_clim())
        if self._frames.dimension == 1:
            kind = Line3DCollection if self.is_spatial else LineCollection
            colours = scale.to_rgba(nodal.mean(axis=1))
            lines = kind(list(corners[..., : 2 + self.is_spatial]), colors=colours, linewidths=2)
            return [axes.add_collection(lines, autolim=False)]
        if self.is_spatial:
            colours = scale.to_rgba(values)[self._pieces]
            colours[..., :3] *= _brightness(corners)[:, None, None]
            if isolines is not None:
                bands = np.digitize(nodal, isolines)
                colours[(np.ptp(bands, axis=1) > 0) & np.isfinite(nodal).all(axis=1), :, :3] *= 0.6
            skin = _Skin(corners, colours)
            skin.set_zorder(2)
            return [axes.add_artist(skin)]
        known = np.isfinite(nodal).all(axis=1)
        artists = []
        for part, shown in ((~known, np.full_like(values, np.nan)), (known, np.nan_to_num(values))):
            if part.any():
                mesh = Triangulation(self._points[:, 0], self._points[:, 1], self._pieces[part])
                style = {"cmap": COLOURS, "norm": scale.norm, "rasterized": True}
                artists.append(axes.tripcolor(mesh, shown, shading="gouraud", **style))
        if isolines is not None and known.any():
            artists.append(axes.tricontour(mesh, shown, isolines, colors="white", linewidths=0.6))
        return artists

    def add_colour_bar(self, axes: Any, label: str, limits: tuple[float, float]) -> None:
        """Beside one axes, or a list of them."""
        if not self.is_curve:
            figure = np.ravel(axes)[0].figure
            scale = ScalarMappable(Normalize(*limits), COLOURS)
            figure.colorbar(
                scale, ax=axes, label=label, shrink=0.8, pad=0.1 if self.is_spatial else 0.03
            )


def _brightness(corners: np.ndarray) -> np.ndarray:
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    return 0.55 + 0.45 * np.abs(normals @ [0.30, -0.70, 0.65]).clip(max=lengths) / lengths
