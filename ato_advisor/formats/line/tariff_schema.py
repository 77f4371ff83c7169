"""The `tariff` of a line file."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from ato_advisor.formats.faults import Strict
from ato_advisor.formats.line.supply_schema import Period
from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.railway.tariff import Tariff

Money = Annotated[float, Field(ge=0, le=1e9)]


class PricePeriod(Period):
    price_per_kwh: Money


class DemandCharge(Strict):
    price_per_kw: Money = Field(description="On the highest demand of a billing period")
    billing_days: float = Field(30, ge=1, le=366, description="Of that period; a day bears its share")
    minutes: Annotated[Literal[15, 30], BeforeValidator(lambda value: {"15": 15, "30": 30}.get(str(value), value))] = 15
    per: Literal["line", "substation"] = "line"


class TariffSection(Strict):
    currency: str = Field("", max_length=20)
    price_per_kwh: float = Field(gt=0, le=1e9, description="Outside its periods")
    periods: list[PricePeriod] = Field([], max_length=200, description="Every day. Where they overlap, the later holds")
    export_price_per_kwh: Money = Field(0, description="For what inverters return")
    demand: DemandCharge | None = None


def build_tariff(section: TariffSection) -> Tariff:
    demand = section.demand or DemandCharge(price_per_kw=0)
    return Tariff(
        section.price_per_kwh / J_PER_KWH,
        tuple((period.start, period.end, period.price_per_kwh / J_PER_KWH) for period in section.periods),
        section.export_price_per_kwh / J_PER_KWH,
        demand.price_per_kw / 1e3 / demand.billing_days,
        60 * demand.minutes,
        demand.per == "substation",
        section.currency,
    )
