import shlex
from pathlib import Path
from typing import Annotated

import typer

from backtester.api.simulation_terms import PATHS, USUAL, SimulationTerms
from backtester.cli.options import DEFAULT_DATABASE, DatabaseOption, Format, FormatOption
from backtester.cli.output import warn
from backtester.cli.parallel import SchedulerOption, WorkersOption
from backtester.errors import ProgrammeError

_Parameters = list[str] | None


def command(
    programme: Annotated[Path, typer.Argument(help="The programme, a TOML file.")],
    model: Annotated[
        str, typer.Option(help="black-scholes, heston or heston-jumps.")
    ] = USUAL.model,
    paths: Annotated[int, typer.Option(min=1, max=10**7, help="How many paths.")] = PATHS,
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="The random seed.")] = USUAL.seed,
    pricing: Annotated[
        _Parameters,
        typer.Option(
            metavar="KEY=VALUE,...",
            help="The model's parameters, which price the options: rho=-0.3,v0=0.09.",
        ),
    ] = None,
    real_world: Annotated[
        _Parameters,
        typer.Option(
            metavar="KEY=VALUE,...",
            help="The paths' drift, and any parameters that differ from --pricing.",
        ),
    ] = None,
    strikes: Annotated[
        str, typer.Option(metavar="LOW:HIGH:STEP", help="Listed strikes, in % of the spot.")
    ] = ":".join(map(str, USUAL.strikes)),
    half_spread: Annotated[float, typer.Option(help="In volatility points.")] = USUAL.half_spread,
    tick: Annotated[float, typer.Option(help="The step between option prices.")] = USUAL.tick,
    spot: Annotated[float, typer.Option(help="The underlying's first price.")] = USUAL.spot,
    rate: Annotated[
        float | None, typer.Option(help="A decimal; by default the programme's, or zero.")
    ] = None,
    dividend_yield: Annotated[float, typer.Option(help="A decimal.")] = USUAL.dividend_yield,
    years: Annotated[
        float, typer.Option(min=0.0, max=50.0, help="How long a roll with no `end` opens trades.")
    ] = USUAL.years,
    name: Annotated[
        str | None, typer.Option(help="The results' name, if not the programme's.")
    ] = None,
    write: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Only write the first path's market, for `ingest`."),
    ] = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """Run a programme on simulated markets, and show the distribution of its hedge error."""
    from backtester.api.simulating import SimulationJob
    from backtester.cli.simulation_summary import print_simulation

    terms = SimulationTerms(
        model=model,
        seed=seed,
        pricing=_numbers("--pricing", pricing),
        real_world=_numbers("--real-world", real_world),
        strikes=_grid(strikes),
        half_spread=half_spread,
        tick=tick,
        spot=spot,
        rate=rate,
        dividend_yield=dividend_yield,
        years=years,
    )
    job = SimulationJob(programme, name, terms)
    for note in job.notes:
        warn(note)
    if write:
        print(*job.write_market(db, write), sep="\n")
        warn(
            f"Load them with `backtester ingest {shlex.quote(str(write))}`. A programme for them "
            f'has underlying = "SIM", no root, and rate = {job.rate} under [market].'
        )
        return
    simulation, replaces = job.run(db, paths, workers, scheduler)
    if replaces:
        warn(f"These results replace the earlier simulation {simulation.name!r}.")
    print_simulation(simulation, style)
    if any(result.error for result in simulation.paths):
        raise typer.Exit(1)


def _numbers(option: str, texts: _Parameters) -> dict[str, float]:
    numbers = {}
    for pair in ",".join(texts).split(",") if texts else ():
        key, _, value = pair.partition("=")
        try:
            numbers[key.strip()] = float(value)
        except ValueError:
            raise ProgrammeError(
                f"{option}: {pair!r} is not a parameter and a number, such as rho=-0.3."
            ) from None
    return numbers


def _grid(text: str) -> tuple[float, float, float]:
    try:
        lowest, highest, step = map(float, text.replace("%", "").split(":"))
    except ValueError:
        raise ProgrammeError(
            f"--strikes: {text!r} is not three percentages of the spot, such as 50:150:2.5."
        ) from None
    return lowest, highest, step
