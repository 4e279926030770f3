"""A variogram as a picture or a table."""

import textwrap

from snnpl_dask.analysis.variography import COLUMNS, Variogram
from snnpl_dask.errors import InputError
from snnpl_dask.io.storage import files

_KINDS = ("png", "svg", "pdf", "csv")


def kind_of(output: files.Address) -> str:
    kind = files.suffix(output).lstrip(".")
    if kind not in _KINDS:
        raise InputError(
            f"Cannot write {files.base_name(output)}: end the name with .png, .svg, .pdf or .csv."
        )
    return kind


def save(variogram: Variogram, output: files.Address) -> None:
    kind = kind_of(output)
    content = _table(variogram) if kind == "csv" else _picture(variogram, kind)
    with files.atomic_write(output) as file:
        file.write(content)


def _table(variogram: Variogram) -> bytes:
    columns = variogram.to_dict()
    rows = [COLUMNS, *zip(*(columns[name] for name in COLUMNS), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()


def _picture(variogram: Variogram, kind: str) -> bytes:
    from snnpl_dask.plots import drawing

    with drawing.canvas(6.4, 4.2, top=0.55) as axes:
        axes.plot(variogram.lag, variogram.semivariance, "o-", color=drawing.BLUE, linewidth=0.8)
        axes.set(xlabel=f"lag ({variogram.distance_unit})", ylabel="semivariance")
        axes.set(xlim=(0, variogram.upper[-1]), ylim=(0, 1.08 * variogram.semivariance.max() or 1))
        axes.set_title(textwrap.fill(drawing.plain(variogram.title), 70), loc="left", pad=14)
        return drawing.encode(axes, kind)
