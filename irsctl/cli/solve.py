"""`irsctl solve`"""

from __future__ import annotations

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import Seed

if TYPE_CHECKING:
    from irsctl_calibration.io.channel_file import Channels
    from irsctl_units.arrays import Complexes

_EXAMPLE = "example"


def solve(
    file: Annotated[
        Path, typer.Argument(help=f"A .npz or .mat file with G, Hr and maybe Hd; or the word {_EXAMPLE}.")
    ],
    method: Annotated[
        str,
        typer.Option(
            metavar="M",
            help="auto, ao, ucmo or sdp; a baseline: zf-random, random or no-surface; "
            "for two timescales: rspso, pso or aligned.",
        ),
    ] = "auto",
    bits: Annotated[int | None, typer.Option(metavar="B", help="Ideal states; else any phase.")] = None,
    bench: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Use the real states of this bench's cells.")
    ] = None,
    starts: Annotated[
        int | None, typer.Option(metavar="N", help="Searches, of which the best counts.")
    ] = None,
    kappa: Annotated[
        float | None, typer.Option(help="Two timescales: amplitude weight of the line of sight, 0 to 1.")
    ] = None,
    correlation: Annotated[
        float | None, typer.Option(help="Two timescales: of the outdated CSI with the present one.")
    ] = None,
    streams: Annotated[int | None, typer.Option(help="Two timescales; else the channel's rank.")] = None,
    scheme: Annotated[
        str | None, typer.Option(help="Two timescales: svd-zf (default), svd-zf-current, svd or perfect.")
    ] = None,
    save: Annotated[
        Path | None, typer.Option(metavar="OUT", help="Save reflection and precoder, as .npz or .mat.")
    ] = None,
    seed: Seed = 0,
) -> Output:
    """Maximise the weighted sum-rate on channels that you give.

    The channel is Hd + Hr @ diag(reflection) @ G, with G (R, N, Nt), Hr (R, K, N) and Hd (R, K, Nt). The
    axis of R realisations is optional. The file may also give weights (K), and power and noise, linear.

    Example: irsctl solve example --bits 2 --save best.npz
    """
    import numpy as np
    from threadpoolctl import threadpool_limits

    from irsctl.cli._console import progress
    from irsctl.solvers.batch import solve_each
    from irsctl_calibration.io.array_files import check_arrays_path, save_arrays

    if save:
        check_arrays_path(save)
        if save.resolve() == file.resolve():
            raise ValueError(f"--save would overwrite the channels in {file}. Give another name.")
    channels, started = _channels(file), time.perf_counter()
    (count, users, elements), antennas = channels.Hr.shape, channels.G.shape[2]
    given = {
        "starts": starts,
        "kappa": kappa,
        "correlation": correlation,
        "streams": streams,
        "scheme": scheme,
    }
    options = {name: value for name, value in given.items() if value is not None}
    cell = _cell(bench, elements) if bench else None
    with progress("channels") as update, threadpool_limits(1):
        arrays = solve_each(channels, method, options | {"bits": bits, "cell": cell}, seed, update)
    if save:
        save_arrays(save, arrays)
    rates = arrays["rate"]
    data: dict[str, Any] = {
        "mean_rate": rates.mean(),
        "mean_rate_nats": rates.mean() * np.log(2),
        "rates": rates,
        "method": method,
        "realisations": count,
        "users": users,
        "antennas": antennas,
        "elements": elements,
        "time_s": time.perf_counter() - started,
        "save": save,
        "notes": channels.notes,
    }
    return Output(data, _shown(data))


def _channels(file: Path) -> Channels:
    from irsctl.sim.street import example_channels
    from irsctl_calibration.io.channel_file import read_channels

    return example_channels() if str(file) == _EXAMPLE and not file.is_file() else read_channels(file)


def _cell(bench: Path, elements: int) -> Complexes:
    """(S,) if the bench has one surface; else (N, S), and the bench must match the channels."""
    from irsctl.config.file import load_bench
    from irsctl.search.protocol import Rig

    rig = Rig(load_bench(bench).layout.panels)
    if len(rig.panels) == 1:
        return rig.panels[0].cell
    if rig.size != elements:
        raise ValueError(
            f"{bench} has {rig.size} elements and the channels {elements}. Use a bench to match."
        )
    return rig.reflection


def _shown(data: dict[str, Any]) -> list[str]:
    from irsctl.cli._summaries import notes

    return [
        "Mean weighted sum-rate: {mean_rate:.4f} bit/s/Hz ({mean_rate_nats:.4f} nats)".format_map(data),
        "{method}, {time_s:.1f} s; R={realisations}, K={users}, Nt={antennas}, N={elements}".format_map(data),
        *notes(data),
        *([f"Saved in {data['save']}"] if data["save"] else []),
    ]
