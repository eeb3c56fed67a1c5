"""Calendar arithmetic, as tools."""

from datetime import date
from typing import Annotated

Day = Annotated[str, "A date, as YYYY-MM-DD"]


def days_between(start: Day, end: Day) -> str:
    """Counts the days from one date to another."""
    days = (date.fromisoformat(end) - date.fromisoformat(start)).days
    return f"{end} is {days} days after {start}."


def weekday(day: Day) -> str:
    """Names the day of the week on which a date falls."""
    return f"{day} is a {date.fromisoformat(day):%A}."
