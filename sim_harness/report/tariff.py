"""Turns kilowatt-hours into money and CO2 a year, by figures that the user gives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReportPrices:
    price_per_kwh: float | None = None
    currency: str = ""
    co2_kg_per_kwh: float | None = None
    days_per_year: int = 365

    def yearly(self, kwh: float) -> str:
        """For trips that take or save `kwh` on each day that they run."""
        year_kwh = kwh * self.days_per_year
        parts = [f"{year_kwh / 1e3:,.0f} MWh"]
        if self.price_per_kwh is not None:
            parts.append(f"{year_kwh * self.price_per_kwh:,.0f} {self.currency}".strip())
        if self.co2_kg_per_kwh is not None:
            parts.append(f"{year_kwh * self.co2_kg_per_kwh / 1e3:,.0f} t CO₂")
        return ", ".join(parts) + " a year"

    def basis(self) -> str:
        price = (
            "no tariff (--price-per-kwh)"
            if self.price_per_kwh is None
            else f"{self.price_per_kwh:g} {self.currency} a kWh"
        )
        co2 = (
            "no CO₂ factor (--co2-kg-per-kwh)"
            if self.co2_kg_per_kwh is None
            else f"{self.co2_kg_per_kwh:g} kg CO₂ a kWh"
        )
        return f"Yearly figures take these trips, and no others, on {self.days_per_year} days, with {price} and {co2}."
