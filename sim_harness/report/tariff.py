"""Values energy in money and CO2, at rates that the user gives."""

from dataclasses import dataclass

from sim_harness.report.page import number


def money(amount: float, currency: str) -> str:
    return f"{number(amount, 2 if abs(amount) < 100 else 0)} {currency}".strip()


@dataclass(frozen=True)
class ReportPrices:
    price_per_kwh: float | None = None
    currency: str = ""
    co2_kg_per_kwh: float | None = None

    def worth(self, kwh: float) -> str:
        """Empty if no rate was given."""
        parts = []
        if self.price_per_kwh is not None:
            rate = f"{self.price_per_kwh:g} {self.currency}".strip()
            parts.append(f"{money(kwh * self.price_per_kwh, self.currency)} (at {rate} a kWh)")
        if self.co2_kg_per_kwh is not None:
            parts.append(f"{number(kwh * self.co2_kg_per_kwh)} kg of CO₂ (at {self.co2_kg_per_kwh:g} kg a kWh)")
        return " and ".join(parts)
