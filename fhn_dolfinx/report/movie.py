"""The main field through the run, as a GIF for slides."""

import io

import numpy as np
from PIL import Image

from .results import Results
from .scales import spread
from .scene import scene_of
from .sheet import Sheet

_MOST_FRAMES, _DPI = 120, 110


def movie(results: Results) -> bytes:
    frames, name = results.frames, results.names[0]
    scene, shown = scene_of(frames, _DPI, cut=True), spread(len(frames.times), _MOST_FRAMES)
    limits, images = frames.limits(name, shown), []
    for frame in shown:
        sheet = Sheet(scene, 1, 1)
        panel = sheet.panel(0, results.moment(frames.times[frame]))
        scene.draw(panel, scene.values(frames, name, frame), limits)
        sheet.key(panel, results.label(name), limits)
        images.append(sheet.image)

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
