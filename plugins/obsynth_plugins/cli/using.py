"""The commands that take a saved design to the lab."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import obsynth as ob
from obsynth_plugins.cli import flags
from obsynth_plugins.cli.flags import (
    AsJson,
    DesignPath,
    Jobs,
    Plot,
    Scheduler,
    output_flag,
    parse_array,
)
from obsynth_plugins.cli.output import (
    print_bytes,
    print_json,
    require_plot_suffix,
    save_plot,
    say,
    warn,
)
from obsynth_plugins.formats.logs import MAX_LOG_BYTES, LogOptions, read_log
from obsynth_plugins.formats.tables import estimate_chunks

MANY = 0.25  # of a log; less is a transient or a dropout


def _numbers(help: str) -> Any:
    return typer.Option(metavar="NUMBERS", help=help)


def simulate(
    design: DesignPath,
    duration: Annotated[
        float | None, typer.Option(help="By default, until the error has died out.")
    ] = None,
    step: Annotated[float | None, typer.Option(help="Time between samples.")] = None,
    x0: Annotated[str | None, _numbers("The plant's first state.")] = None,
    estimate0: Annotated[str | None, _numbers("The first estimate.")] = None,
    u: Annotated[str | None, _numbers("Constant inputs.")] = None,
    w: Annotated[str | None, _numbers("Constant disturbances.")] = None,
    process_noise: Annotated[str | None, _numbers("Covariance of white disturbances.")] = None,
    sensor_noise: Annotated[
        str | None, _numbers("Covariance of white noise on the outputs.")
    ] = None,
    runs: Annotated[int, typer.Option(help="Monte Carlo runs.")] = 1,
    seed: Annotated[int, typer.Option(help="The same seed gives the same runs.")] = 0,
    plot: Plot = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    json: AsJson = False,
) -> None:
    """Simulate plant and observer, and set each guarantee beside what happened."""
    require_plot_suffix(plot)
    texts = {
        "x0": x0,
        "estimate0": estimate0,
        "u": u,
        "w": w,
        "process_noise": process_noise,
        "sensor_noise": sensor_noise,
    }
    arrays = {name: parse_array(name, text) for name, text in texts.items()}
    loaded = ob.load_design(design)
    with flags.executor_for(jobs, scheduler) as executor:
        result = ob.simulate(
            loaded, duration, step=step, runs=runs, seed=seed, executor=executor, **arrays
        )
    save_plot(result, plot)
    if json:
        verdicts = {key: verdict._asdict() for key, verdict in result.verdicts.items()}
        print_json(
            {
                "holds": result.holds,
                "runs": len(result.states),
                "duration": result.t[-1],
                "verdicts": verdicts,
                "left_region": result.left_region,
                "notes": loaded.notes,
            }
        )
    else:
        say(result)
    raise typer.Exit(0 if result.holds else 1)


def run(
    design: DesignPath,
    log: Annotated[
        Path,
        typer.Argument(metavar="LOG", help="A table with the time, the outputs and the inputs."),
    ],
    output: Annotated[
        Path | None, output_flag("Write the estimates here; by default they are printed.")
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="SIGNAL=TITLE", help="The column of a signal, or of t."),
    ] = None,
    x0: Annotated[str | None, _numbers("The first estimate.")] = None,
    time_scale: Annotated[
        float | None, typer.Option(help="Multiply the times by this, such as 0.001 for ms.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar=".|,", help="The decimal mark, if it is ambiguous.")
    ] = None,
    day_first: Annotated[
        bool | None,
        typer.Option("--day-first/--month-first", help="The order in dates, if it is ambiguous."),
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(help="The log's encoding, if it is not found.")
    ] = None,
) -> None:
    """Run the observer on a log, and write t and the estimated states as CSV."""
    for source in (design, log):
        flags.protect(source, output)
    if decimal not in (None, ".", ","):
        raise ob.InputError(f"--decimal must be . or , and not {decimal!r}.")
    if time_scale is not None and not ob.as_number("--time-scale", time_scale) > 0:
        raise ob.InputError("--time-scale must be positive.")
    if not all("=" in pair for pair in column or ()):
        raise ob.InputError("--column needs SIGNAL=TITLE, such as --column t=Timestamp.")
    loaded = ob.load_design(design)
    loaded.check()
    columns = {
        signal.strip(): title for signal, _, title in (pair.partition("=") for pair in column or ())
    }
    options = LogOptions(columns, decimal, encoding, time_scale, day_first)
    t, y, u, rows = read_log(flags.read_bytes(log, MAX_LOG_BYTES), loaded.plant, options)
    observer = loaded.observer()
    try:
        estimates = observer.run(t, y, u if u.size else None, parse_array("x0", x0))
    except ob.ObsynthError as error:
        where = f"Row {rows[observer.samples]} of {log}. " if observer.samples else ""
        raise type(error)(f"{where}{error}") from None
    for caution in _cautions(loaded.plant, t, y, estimates):
        warn(f"Warning: {caution}")
    chunks = estimate_chunks(loaded.plant.states, t, estimates)
    if output is None:
        for chunk in chunks:
            print_bytes(chunk)
    else:
        ob.write_files({output: chunks})
        warn(f"Wrote {len(t)} estimates to {output}.")


def _cautions(plant: ob.Plant, t: ob.Matrix, y: ob.Matrix, estimates: ob.Matrix) -> Iterator[str]:
    """Signs that the guarantees do not cover this log."""
    expected = len(t) if plant.dt is None else 1 + round((t[-1] - t[0]) / plant.dt)
    if (missing := 1 - np.isfinite(y).sum() / (expected * y.shape[1])) > MANY:
        period = "" if plant.dt is None else f" at dt = {plant.dt:g}"
        yield f"{missing:.0%} of the samples are missing{period}. No guarantee covers the gaps."
    low, high = plant.model.region[: len(plant.states)].T
    shares = ((estimates < low) | (estimates > high)).mean(axis=0)
    for name, share in zip(plant.states, shares, strict=True):
        if share > MANY:
            yield f"{name} is estimated outside its region in {share:.0%} of the rows. Check units."


def report(
    design: DesignPath,
    output: Annotated[Path, output_flag("The page, .html.")] = Path("report.html"),
) -> None:
    """Write one self-contained HTML page on a design."""
    if output.suffix.lower() not in (".html", ".htm"):
        raise ob.InputError(f"A report is saved as .html, not as {output.name}.")
    ob.save(ob.load_design(design), output)
    warn(f"Wrote {output}.")


def export(
    design: DesignPath,
    output: Annotated[Path, output_flag("A .c file, with its header beside it; or .mat.")] = Path(
        "observer.c"
    ),
    precision: Annotated[
        str | None, typer.Option(metavar="double|float", help="For C. Default double.")
    ] = None,
    prefix: Annotated[
        str | None, typer.Option(help="For C: the start of every name. By default the file's name.")
    ] = None,
) -> None:
    """Write the observer as C99, or the design in another format."""
    flags.protect(design, output)
    given = {name: value for name, value in (("precision", precision), ("prefix", prefix)) if value}
    loaded = ob.load_design(design)
    loaded.check()
    ob.save(loaded, output, **given)
    warn(
        f"Wrote {output}" + (f" and {output.with_suffix('.h')}." if output.suffix == ".c" else ".")
    )
