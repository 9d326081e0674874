"""`irsctl solve`: a known-channel method on the channels in a file."""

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
        list[str] | None,
        typer.Option(
            metavar="M",
            help="auto (default), ao, ucmo or sdp; a baseline: zf-random, random or no-surface; "
            "for two timescales: rspso, pso, sgd or aligned. Repeat it to run several.",
        ),
    ] = None,
    as_published: Annotated[
        bool, typer.Option("--as-published", help="Start at random and do not polish, as a paper's baseline.")
    ] = False,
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
    use: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ROLE=ARRAY",
            help="Which array is G, Hr, Hd, weights, power or noise, as in Hr=H, Hr=H:H "
            "(conjugate transpose) or noise=-85dBm; may be repeated.",
        ),
    ] = None,
    axes: Annotated[
        str | None,
        typer.Option(
            metavar="ORDER",
            help="realisations-first, realisations-last, sionna-cir, sionna-cfr, deepmimo, quadriga, "
            "quadriga-cfr or users-last; else told from the sizes.",
        ),
    ] = None,
    save: Annotated[
        Path | None,
        typer.Option("--save", "--out", metavar="OUT", help="Save reflection and precoder, as .npz or .mat."),
    ] = None,
    seed: Seed = 0,
) -> Output:
    """Maximise the weighted sum-rate on channels that you give.

    The channel is Hd + Hr @ diag(reflection) @ G, with G (R, N, Nt), Hr (R, K, N) and Hd (R, K, Nt). The
    axis of R realisations is optional. The file may also give weights (K), and power and noise, linear.

    Example: irsctl solve example --bits 2 --save best.npz
    """
    from threadpoolctl import threadpool_limits

    from irsctl.cli._console import progress
    from irsctl.config.outputs import check_outputs
    from irsctl.solvers.batch import check_options, method_notes, saved_arrays, solve_each, summarise
    from irsctl_calibration.io.array_files import check_arrays_path, save_arrays

    if save:
        check_arrays_path(save)
        check_outputs(save, inputs=[file], bench=bench)
    channels = _channels(file, use or [], axes)
    (count, users, elements), antennas = channels.Hr.shape, channels.G.shape[2]
    given = {
        "starts": starts,
        "kappa": kappa,
        "correlation": correlation,
        "streams": streams,
        "scheme": scheme,
    }
    options: dict[str, object] = {name: value for name, value in given.items() if value is not None}
    options |= {"as_published": as_published, "bits": bits, "cell": _cell(bench, elements) if bench else None}
    methods = list(dict.fromkeys(reversed(method or ["auto"])))[::-1]
    for name in methods:
        check_options(name, options)
    results: dict[str, dict[str, Any]] = {}
    arrays = {}
    for name in methods:
        started = time.perf_counter()
        with progress("channels") as update, threadpool_limits(1):
            solutions = solve_each(channels, name, options, seed, update)
        arrays[name] = saved_arrays(solutions)
        results[name] = summarise(solutions) | {
            "method": name,
            "time_s": time.perf_counter() - started,
            "notes": method_notes(channels, name, as_published, solutions),
        }
    # The plain keys and arrays are those of the last method.
    last, several = results[methods[-1]], len(methods) > 1
    if save:
        each = {f"{n.replace('-', '_')}_{key}": a for n in methods if several for key, a in arrays[n].items()}
        save_arrays(save, arrays[methods[-1]] | each)
    data = last | {
        "as_published": as_published,
        "realisations": count,
        "users": users,
        "antennas": antennas,
        "elements": elements,
        "save": save,
        "notes": [*channels.notes, *(note for result in results.values() for note in result["notes"])],
    }
    data |= {"methods": results} if several else {}
    return Output(data, _shown(data, fading=kappa is not None))


def _channels(file: Path, use: list[str], axes: str | None) -> Channels:
    from irsctl_calibration.io.channel_file import read_channels

    if str(file) != _EXAMPLE or file.is_file():
        return read_channels(file, use, axes)
    if use or axes:
        raise ValueError("--use and --axes describe a file of your own. Leave them out with the example.")
    from irsctl.sim.street import example_channels

    return example_channels()


def _cell(bench: Path, elements: int) -> Complexes:
    """Return the bench's states: (S,) for one surface, or else (N, S), where N must match the channels."""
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


def _shown(data: dict[str, Any], fading: bool) -> list[str]:
    from irsctl.cli._summaries import notes

    lines = []
    for result in data["methods"].values() if "methods" in data else [data]:
        lines += _method_lines(data | result, fading)
    interval = "" if data["mean_rate_error"] is None else " The error is a 95% interval."
    return [
        *lines,
        f"The rates are computed for these channels, not measured.{interval}",
        *notes(data),
        *([f"Saved in {data['save']}"] if data["save"] else []),
    ]


def _method_lines(data: dict[str, Any], fading: bool) -> list[str]:
    from irsctl_units.wording import with_error

    rate = with_error(data["mean_rate"], data["mean_rate_error"], "bit/s/Hz", digits=4)
    unpolished = data["method_rate"] == data["mean_rate"]
    name = f"{data['method']} as published" if data["as_published"] else data["method"]
    return [
        *([f"{name}:"] if "methods" in data else []),
        f"Mean {'rate' if fading else 'weighted sum-rate'}: {rate} ({data['mean_rate_nats']:.4f} nats)",
        f"At the start {data['start_rate']:.4f}, after {name} {data['method_rate']:.4f}, "
        + ("with no polish" if unpolished else f"after the polish {data['mean_rate']:.4f}"),
        "{method}, {time_s:.1f} s; R={realisations}, K={users}, Nt={antennas}, N={elements}".format_map(data),
        *(f"Fallback: {fallback}" for fallback in data["fallbacks"]),
        *([""] if "methods" in data else []),
    ]
