"""The `tariff` and the `seasons` of a line file."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ato_advisor.formats.faults import Faults, Strict
from ato_advisor.formats.line.dates import AS_LIST, Dates, Months, Weekdays
from ato_advisor.formats.line.places import Id, check_unique
from ato_advisor.formats.line.supply_schema import Clock, Period
from ato_advisor.formats.yaml_document import KeyPath
from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.railway.line import Season
from ato_advisor.railway.tariff import USUAL_DEMAND_S, DemandCharge, Hours, Price, Tariff
from ato_advisor.railway.timetable import DAY_S, WEEKDAYS

Money = Annotated[float, Field(ge=0, le=1e9)]


class SeasonRow(Strict):
    id: Id
    months: Months = Field(min_length=1)
    auxiliary_kw: float | None = Field(
        None, ge=0, le=10_000, description="The auxiliary power in these months, in place of the train's"
    )


class _HoursRow(Period):
    start: Clock = Field(0.0, alias="from")
    end: Clock = Field(DAY_S, alias="to")
    weekdays: Weekdays = Field([], description="The weekdays on which the row applies. Default: every day")
    seasons: Annotated[list[Id], AS_LIST] = Field(
        [], description="The ids of the `seasons` in which it applies. Default: all year"
    )


class PricePeriod(_HoursRow):
    price_per_kwh: Money


class DemandRow(_HoursRow):
    price_per_kw: Money = Field(
        description="The price of the highest demand within these hours, in each billing period"
    )
    billing_days: float = Field(
        30,
        ge=1,
        le=366,
        description="The length of the billing period. A day that reaches the peak bears one day's share",
    )
    minutes: Annotated[Literal[15, 30], BeforeValidator(lambda value: {"15": 15, "30": 30}.get(str(value), value))] = 15
    per: Literal["line", "substation"] = "line"


class TariffSection(Strict):
    currency: str = Field("", max_length=20)
    price_per_kwh: float = Field(gt=0, le=1e9, description="The price of energy outside the `periods`")
    periods: list[PricePeriod] = Field(
        [], max_length=200, description="Periods with another price. Where they overlap, the later one applies"
    )
    export_price_per_kwh: Money = Field(0, description="The price that is paid for energy that inverters return")
    demand: Annotated[
        list[DemandRow],
        BeforeValidator(
            lambda value: [DemandRow.model_validate(value)] if isinstance(value, dict) else value or [],
            json_schema_input_type=DemandRow | list[DemandRow] | None,
        ),
    ] = Field([], max_length=20, description="One charge, or a list of charges that add up")
    holidays: Dates = Field([], description="Dates that are billed as Sundays")

    @model_validator(mode="after")
    def _one_period_of_demand(self) -> Self:
        if len({row.minutes for row in self.demand}) > 1:
            raise ValueError("all demand charges must have the same `minutes`, since one meter measures them")
        return self


def build_seasons(rows: Sequence[SeasonRow], faults: Faults) -> tuple[Season, ...]:
    check_unique([row.id for row in rows], faults, ("seasons",))
    claimed: dict[int, str] = {}
    for i, row in enumerate(rows):
        for month in row.months if row.auxiliary_kw is not None else ():
            if (first := claimed.setdefault(month, row.id)) != row.id:
                faults.add(("seasons", i, "months"), f"month {month} has its auxiliary_kw from {first!r} already")
    return tuple(
        Season(row.id, tuple(row.months), row.auxiliary_kw * 1e3) for row in rows if row.auxiliary_kw is not None
    )


def build_tariff(section: TariffSection, seasons: Sequence[SeasonRow], faults: Faults) -> Tariff:
    months_of = {season.id: season.months for season in seasons}

    def hours(row: _HoursRow, path: KeyPath) -> Hours:
        for name in (name for name in row.seasons if name not in months_of):
            faults.add(("tariff", *path, "seasons"), f"there is no {name!r} among `seasons`")
        months = sorted({month for name in row.seasons for month in months_of.get(name, ())})
        return Hours(row.start, row.end, tuple(map(WEEKDAYS.index, row.weekdays)), tuple(months))

    return Tariff(
        section.price_per_kwh / J_PER_KWH,
        tuple(
            Price(hours(row, ("periods", i)), row.price_per_kwh / J_PER_KWH) for i, row in enumerate(section.periods)
        ),
        section.export_price_per_kwh / J_PER_KWH,
        tuple(
            DemandCharge(row.price_per_kw / 1e3, row.billing_days, row.per == "substation", hours(row, ("demand", i)))
            for i, row in enumerate(section.demand)
        ),
        60 * section.demand[0].minutes if section.demand else USUAL_DEMAND_S,
        section.currency,
        frozenset(section.holidays),
    )
