"""The main field through the run, as a GIF for slides."""

import io

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from .results import Results
from .scales import spread
from .scene import scene_of
from .sheet import Sheet

_MOST_FRAMES, _DPI = 120, 110


def movie(results: Results) -> bytes:
    frames, name = results.frames, results.names[0]
    scene, shown = scene_of(frames, _DPI, cut=True), spread(len(frames.times), _MOST_FRAMES)
    sheet, limits = Sheet(scene, 1, 1), frames.limits(name, shown)
    axes, canvas = sheet.panel(0), FigureCanvasAgg(sheet.figure)
    sheet.key(axes, results.label(name), limits)
    scene.draw(axes, scene.values(frames, name, 0), limits).remove()  # it sets a graph's range
    canvas.draw()
    background, images = canvas.copy_from_bbox(sheet.figure.bbox), []
    for frame in shown:
        canvas.restore_region(background)
        artist = scene.draw(axes, scene.values(frames, name, frame), limits)
        axes.title.set_text(results.moment(frames.times[frame]))
        axes.draw_artist(artist)
        axes.draw_artist(axes.title)
        artist.remove()
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))

    # One palette for all frames is quicker, and does not flicker.
    some = np.vstack([np.asarray(images[index])[::2, ::2] for index in spread(len(images), 4)])
    palette = Image.fromarray(some).quantize(method=Image.Quantize.MAXCOVERAGE)
    first, *rest = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    colours = np.reshape(palette.getpalette() or [], (-1, 3))
    colours[np.asarray(first)[0, 0]] = 255  # the paper stays white
    for image in (first, *rest):
        image.putpalette(colours.astype(np.uint8).tobytes())
    gif = io.BytesIO()
    first.save(gif, "GIF", save_all=True, append_images=rest, duration=100, loop=0, optimize=False)
    return gif.getvalue()
