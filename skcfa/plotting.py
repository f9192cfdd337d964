"""Pictures of filters, images and events. They need matplotlib, the ``plot`` extra."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skcfa._runtime.arrays import as_numbers, read_filters
from skcfa._runtime.types import Array

__all__ = ["plot_error_map", "plot_events", "plot_filters", "plot_images"]


def _figure(size: tuple[float, float], layout: str = "compressed") -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("skcfa.plotting needs matplotlib: pip install matplotlib") from error
    return pyplot.figure(figsize=size, layout=layout)


def _draw(axes: Any, image: Array, low: float, high: float) -> None:
    """Draw a signal, a grey image or a colour one; other channels are averaged."""
    if image.ndim == 3 and image.shape[2] not in (3, 4):
        image = image.mean(axis=2)
    shade = np.clip((image.astype(np.float64) - low) / (high - low or 1), 0, 1)
    if image.ndim == 1:
        axes.plot(shade, linewidth=1)
        axes.set_ylim(-0.05, 1.05)
    else:
        axes.imshow(shade[..., :3] if image.ndim == 3 else shade, cmap="gray", vmin=0, vmax=1)
    axes.set(xticks=[], yticks=[])


def plot_filters(filters: Any, *, n_columns: int = 8, figure: Any = None) -> Any:
    """Draw filters in a grid, each on its own scale, with zero as mid-grey.

    Parameters
    ----------
    filters : array-like or fitted estimator
        ``components_``, or one layer of a deep model's ``projected_components_``. A deep model
        itself shows its top layer.
    n_columns : int, default=8
        Filters in a row.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    figure : matplotlib Figure
        What was drawn on.
    """
    if hasattr(filters, "projected_components_"):
        filters = filters.projected_components_[-1]
    filters = read_filters(getattr(filters, "components_", filters), "filters")
    columns = min(n_columns, len(filters))
    rows = math.ceil(len(filters) / columns)
    figure = figure or _figure((0.8 * columns, 0.8 * rows + 0.3))
    for i, image in enumerate(filters, 1):
        peak = np.abs(image).max()
        _draw(figure.add_subplot(rows, columns, i), image, -peak, peak)
    return figure


def plot_images(
    rows: Mapping[str, ArrayLike],
    *,
    n_images: int = 10,
    value_range: tuple[float, float] | None = None,
    figure: Any = None,
) -> Any:
    """Draw labelled rows of images, one above another, on a common scale.

    Parameters
    ----------
    rows : dict of str to array-like
        Each row's label, and its images of shape (n, h, w) or (n, h, w, channels).
    n_images : int, default=10
        The most images in a row.
    value_range : (float, float), optional
        Black and white; by default, the extremes of the first row.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    figure : matplotlib Figure
        What was drawn on.
    """
    if not isinstance(rows, Mapping) or not rows:
        raise ValueError('rows must label each row of images, as {"original": X, "recovered": R}.')
    shown = [[as_numbers(image) for image in list(row)[:n_images]] for row in rows.values()]  # type: ignore[arg-type]
    low, high = value_range or (min(i.min() for i in shown[0]), max(i.max() for i in shown[0]))
    columns = max(map(len, shown))
    side = min(max(shown[0][0].shape) / 60 + 0.35, 10 / columns, 4)
    figure = figure or _figure((side * columns + 1.5, side * len(rows) + 0.3))
    for r, (label, images) in enumerate(zip(rows, shown, strict=True)):
        for c, image in enumerate(images):
            axes = figure.add_subplot(len(rows), columns, r * columns + c + 1)
            _draw(axes, image, float(low), float(high))
            if c == 0:
                axes.set_ylabel(label, rotation=0, ha="right", va="center")
    return figure


def plot_error_map(image: ArrayLike, std: ArrayLike, *, figure: Any = None) -> Any:
    """Draw a recovered image beside the map of its error, or a signal within two standard errors.

    Parameters
    ----------
    image : array-like of shape (h, w), (h, w, channels) or (length,)
        One recovery. Of a complex one, the magnitude is drawn.
    std : array-like of the same shape
        What ``return_std`` gave for it.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    figure : matplotlib Figure
        What was drawn on.
    """
    values = as_numbers(np.abs(image) if np.iscomplexobj(image) else image, "image")
    spread = as_numbers(std, "std")
    if values.shape != spread.shape or not 1 <= values.ndim <= 3:
        raise ValueError(
            f"image has shape {values.shape} and std {spread.shape}, but they must be one image's "
            "and alike. Of a stack, pass images[i] and std[i]."
        )
    figure = figure or _figure((9, 4))
    if values.ndim == 1:
        axes = figure.add_subplot()
        times = np.arange(len(values))
        band = values - 2 * spread, values + 2 * spread
        axes.fill_between(times, *band, alpha=0.3, label="two standard deviations")
        axes.plot(times, values, linewidth=1, label="recovered")
        axes.legend()
        return figure
    left, right = figure.subplots(1, 2)
    _draw(left, values, float(values.min()), float(values.max()))
    combined = np.sqrt(np.mean(np.atleast_3d(spread) ** 2, axis=2))
    figure.colorbar(right.imshow(combined, cmap="magma", vmin=0), ax=right)
    left.set_title("recovered")
    right.set(xticks=[], yticks=[], title="standard deviation of the error")
    return figure


def _mark_recording(axes: Any, x: Array, marks: list[Array], length: int) -> None:
    """Draw the channels one above another, each on its own scale, and a band for each event."""
    lanes = x.reshape(len(x), -1) - np.nanmedian(x.reshape(len(x), -1), axis=0)
    spans = np.nanmax(lanes, axis=0) - np.nanmin(lanes, axis=0)
    axes.plot(lanes / np.where(spans, spans, 1) - np.arange(len(spans)), "k", linewidth=0.6)
    for k, events in enumerate(marks):
        bands = [(start, length) for start in events["start"]]
        where = axes.get_xaxis_transform()
        axes.broken_barh(
            bands, (0, 1), transform=where, facecolor=f"C{k}", edgecolor="w", alpha=0.25
        )
        if "peak" in (events.dtype.names or ()):
            axes.plot(events["peak"], np.full(len(events), 0.98), "v", c=f"C{k}", transform=where)
    axes.set(xlim=(0, len(x)), yticks=[], xlabel="time, in samples")


def _mark_picture(axes: Any, x: Array, marks: list[Array], size: tuple[int, ...]) -> None:
    _draw(axes, x, *np.nanquantile(x, [0.005, 0.995]))
    for k, events in enumerate(marks):
        centres = events["column"] + (size[1] - 1) / 2, events["row"] + (size[0] - 1) / 2
        if "peak_row" in (events.dtype.names or ()):
            centres = events["peak_column"], events["peak_row"]
        axes.plot(*centres, "+", color=f"C{k}")


def plot_events(x: ArrayLike, events: Any, filters: Any, *, figure: Any = None) -> Any:
    """Draw a recording or a picture with its events marked, and the filters beside it.

    Parameters
    ----------
    x : array-like of shape (length,), (length, channels), (h, w) or (h, w, channels)
        One recording or picture.
    events : structured ndarray or DataFrame
        What ``find_events`` gave for it alone. With ``details=True``, the peaks are marked.
    filters : array-like or fitted ConvDictionaryLearner
        ``components_``. Each is framed in the colour of its events.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    figure : matplotlib Figure
        What was drawn on.
    """
    values = as_numbers(x, "x", gaps=True).astype(np.float64)
    filters = read_filters(getattr(filters, "components_", filters), "filters")
    events = events.to_records(index=False) if hasattr(events, "to_records") else np.asarray(events)
    fields = set(events.dtype.names or ())
    if not {"sample", "filter"} < fields or len(np.unique(events["sample"])) > 1:
        raise ValueError(
            "events must be what find_events gave for x alone. Of several samples, pass "
            'events[events["sample"] == i].'
        )
    if values.ndim != filters.ndim - 1 and values.shape[filters.ndim - 1 :] != (1,):
        raise ValueError(
            f"x has shape {values.shape}, but must be one sample for filters of shape "
            f"{filters.shape[1:]}. Of a stack, pass X[i]."
        )
    signal = "start" in fields
    marks = [events[events["filter"] == k] for k in range(len(filters))]
    figure = figure or _figure((10, 3.5) if signal else (8, 5), "constrained")
    grid = figure.add_gridspec(len(filters), 2, width_ratios=[5, 1])
    if signal:
        _mark_recording(figure.add_subplot(grid[:, 0]), values, marks, filters.shape[1])
    else:
        _mark_picture(figure.add_subplot(grid[:, 0]), values, marks, filters.shape[1:3])
    for k, shape in enumerate(filters):
        axes = figure.add_subplot(grid[k, 1])
        peak = np.abs(shape).max()
        if signal:
            axes.plot(shape, color=f"C{k}", linewidth=1)
        else:
            _draw(axes, shape, -peak, peak)
        axes.set(xticks=[], yticks=[])
        axes.set_title(f"filter {k}: {len(marks[k])} events", fontsize="small")
        axes.spines[:].set(color=f"C{k}", linewidth=2)
    return figure
