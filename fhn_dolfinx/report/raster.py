"""Which point of which triangle each pixel shows. Found once, it serves every picture."""

import numpy as np

_OVERLAP = 1e-6  # of a triangle, so that no pixel falls between two


def _ranges(first: np.ndarray, last: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The whole numbers in each interval, and the interval that each belongs to."""
    first, last = np.ceil(first.clip(0, size)), np.floor(last.clip(-1, size - 1))
    counts = (last - first + 1).clip(0).astype(np.intp)
    owners = np.repeat(np.arange(len(counts)), counts)
    offsets = first.astype(np.intp) - (np.cumsum(counts) - counts)
    return np.arange(len(owners)) + offsets[owners], owners


class Raster:
    """`screen` has a column, a row and a depth for each point. Where `hidden` > 0, all is clear."""

    def __init__(
        self,
        screen: np.ndarray,
        triangles: np.ndarray,
        size: tuple[int, int],
        hidden: np.ndarray | None = None,
    ) -> None:
        width, height = self.size = size
        corners = np.ascontiguousarray(triangles.T)
        x, y = (screen[:, axis].take(corners) for axis in (0, 1))
        by_x, by_y = y[[1, 2, 0]] - y[[2, 0, 1]], x[[2, 0, 1]] - x[[1, 2, 0]]
        areas = (x * by_x).sum(axis=0)
        areas[np.abs(areas) < 1e-9] = np.nan  # seen from the edge
        # A corner's weight is by_x x + by_y y + at_origin.
        by_x, by_y = by_x / areas, by_y / areas
        at_origin = 1 - by_x * x - by_y * y
        top = np.where(np.isnan(areas), -1, y.max(axis=0) + _OVERLAP)
        rows, owners = _ranges(y.min(axis=0) - _OVERLAP, top, height)
        slopes = by_x.take(owners, axis=1)
        starts = by_y.take(owners, axis=1) * rows + at_origin.take(owners, axis=1)
        with np.errstate(all="ignore"):
            zeros = -(starts + _OVERLAP) / slopes
        left = np.where(slopes > 0, zeros, -np.inf).max(axis=0)
        columns, lines = _ranges(left, np.where(slopes < 0, zeros, np.inf).min(axis=0), width)

        self._slopes, self._all_corners = (by_x, by_y), corners
        self.depths = np.full(width * height, np.inf)

        def along_lines(values: np.ndarray) -> np.ndarray:
            ends = values.take(corners).take(owners, axis=1)
            slope, start = (np.einsum("cl,cl->l", ends, part) for part in (slopes, starts))
            return slope.take(lines) * columns + start.take(lines)

        if hidden is not None:
            is_shown = along_lines(hidden) <= 0
            columns, lines = columns[is_shown], lines[is_shown]
        pixels = rows.take(lines) * width + columns
        if screen[:, 2].any():
            np.minimum.at(self.depths, pixels, depths := along_lines(screen[:, 2]))
            nearest = np.flatnonzero(depths == self.depths.take(pixels))
            pixels, columns, lines = (part.take(nearest) for part in (pixels, columns, lines))
        self.pixels, self.triangles = pixels, owners.take(lines)
        self.weights = slopes.take(lines, axis=1) * columns + starts.take(lines, axis=1)
        self._corners = corners.take(self.triangles, axis=1)

    def at_pixels(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("cp,cp->p", values.take(self._corners), self.weights)

    def steepness(self, values: np.ndarray) -> np.ndarray:
        """At the pixels: the change from one to the next."""
        at_corners = values.take(self._all_corners)
        slopes = ((at_corners * slope).sum(axis=0) for slope in self._slopes)
        return np.hypot(*slopes).take(self.triangles)

    def image(self, colours: np.ndarray) -> np.ndarray:
        """From the pixels' RGBA bytes, and clear elsewhere. Its first row is the lowest."""
        width, height = self.size
        image = np.zeros(width * height, np.uint32)
        image[self.pixels] = colours.view(np.uint32).ravel()
        return image.view(np.uint8).reshape(height, width, 4)
