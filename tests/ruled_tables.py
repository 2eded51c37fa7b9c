"""Tables with planted rules, and the gaps to put in them."""

import numpy as np
import pandas as pd
from seeds import numpy_generator

from conveyor import ConveyorImputer


def hide(frame, columns, share=0.15, seed=1):
    rng = numpy_generator(seed)
    return frame.assign(**{name: frame[name].mask(rng.random(len(frame)) < share) for name in columns})


def quick(**options):
    return ConveyorImputer("linear", factors=2, shrinkage=0.05, **options)


def fast(**options):
    return ConveyorImputer(effort="fast", **options)


def stays(rows=600, seed=0):
    """Admissions over five years. A stay lasts about 3 days, or 12 in intensive care."""
    rng = numpy_generator(seed)
    ward = rng.choice(["general", "surgery", "intensive"], rows)
    admitted = pd.Timestamp("2018-01-01") + pd.to_timedelta(rng.integers(0, 1800, rows), "D")
    days = rng.poisson(rng.gamma(3, np.where(ward == "intensive", 4, 1)))
    frame = pd.DataFrame({"age": rng.integers(20, 90, rows), "ward": ward, "admitted": admitted})
    return frame.assign(discharged=admitted + pd.to_timedelta(days, "D"))


def sales(rows=400, seed=0):
    rng = numpy_generator(seed)
    frame = pd.DataFrame(
        {"quantity": rng.integers(1, 30, rows), "unit price": rng.lognormal(2, 0.6, rows).round(2)}
    )
    frame["amount"] = (frame.quantity * frame["unit price"]).round(2)
    frame["shipping"] = rng.gamma(3, 2, rows).round(2)
    return frame.assign(total=(frame.amount + frame.shipping).round(2))


def bodies(rows=300, seed=0):
    rng = numpy_generator(seed)
    height = rng.normal(171, 9, rows).round()
    weight = (rng.lognormal(3.2, 0.15, rows) * height**2 / 10_000).round(1)
    return pd.DataFrame({"height": height, "weight": weight, "bmi": (10_000 * weight / height**2).round(1)})


def regions(rows=400, seed=0):
    rng = numpy_generator(seed)
    region = rng.choice(4, rows, p=[0.4, 0.25, 0.2, 0.15])
    frame = pd.DataFrame(
        {"x": (0.5 * region + rng.normal(size=rows)).round(2), "z": rng.normal(size=rows).round(2)}
    )
    return frame.join(pd.get_dummies(region, prefix="region").astype(float))


def workers(rows=700, seed=0):
    """Children have no wage. The jobless have no hours, and are not asked for their commute."""
    rng = numpy_generator(seed)
    age = rng.integers(5, 70, rows)
    works = rng.random(rows) < np.where(age < 45, 0.8, 0.4)
    return pd.DataFrame(
        {
            "age": age,
            "wage": np.where(age < 16, 0, rng.lognormal(3, 0.3, rows).round(1)),
            "employed": np.where(works, "yes", "no"),
            "hours": np.where(works, rng.normal(37, 5, rows).round(), 0),
            "commute": np.where(works, rng.gamma(4, 6, rows).round(), np.nan),
        }
    )


def beers(rows=600, seed=0, first_brewery=0):
    rng = numpy_generator(seed)
    brewery = rng.integers(0, 120, rows)
    state = rng.choice(["CO", "CA", "MI", "OR", "TX", "PA"], 120)
    abv = rng.normal(6, 1, rows).round(1)
    ibu = (9 * abv + rng.normal(0, 8, rows)).round()
    return pd.DataFrame(
        {"brewery_id": brewery + first_brewery, "state": state[brewery], "abv": abv, "ibu": ibu}
    )


def cars(seed=0):
    """Six cars on 80 days. They stand still on many."""
    rng = numpy_generator(seed)
    distances = (rng.gamma(0.5, 60, (6, 80)) * (rng.random((6, 80)) < 0.6)).round()
    return pd.DataFrame(
        {
            "car": np.repeat([*"abcdef"], 80),
            "date": np.tile(pd.date_range("2022-01-01", periods=80), 6),
            "odometer": (rng.integers(1000, 9000, (6, 1)) + distances.cumsum(1)).ravel(),
            "fuel": rng.uniform(5, 50, 480).round(1),
        }
    )


def with_outages(frame, column, length=4, every=13):
    return frame.assign(**{column: frame[column].mask((np.arange(len(frame)) + 5) % every < length)})
