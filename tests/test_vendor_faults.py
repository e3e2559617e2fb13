"""Kinds of fault in real downloads, on made-up files. Each chain has a forward of 1,000 and no discount."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kshape as ks
from kshape._cli import main
from kshape.options import _table, chains
from kshape.options._markets import _lognormal_calls
from kshape.tables import read_quotes, read_returns, read_series, read_table

STRIKES = np.arange(880, 1140, 20)
CLOSES = pd.Series([980.0, 1020.0], pd.to_datetime(["2019-07-18", "2019-07-19"]))


def chain(forward=1000.0, deviation=0.05, **columns):
    calls = forward * _lognormal_calls(STRIKES / forward, 1.0, deviation)
    mid = np.concatenate([calls, calls + STRIKES - forward])
    own = {
        "strike": np.tile(STRIKES, 2),
        "type": np.repeat(["C", "P"], len(STRIKES)),
        "bid": 0.99 * mid,
        "ask": 1.01 * mid,
    }
    return pd.DataFrame({"date": "2019-06-19", "expiry": "2019-07-19", **own}).assign(**columns)


def symbols(root, expiry="190719"):
    return lambda table: root + expiry + table["type"] + (1000 * table["strike"]).astype(str).str.zfill(8)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file.csv").write_text(
            content if isinstance(content, str) else content.to_csv(index=False)
        )
        return tmp_path / "file.csv"

    return save


@pytest.fixture
def cleaned(saved):
    def clean(*tables, settlement=CLOSES, **options):
        return chains(read_quotes(saved(pd.concat(tables))), settlement=settlement, **options)

    return clean


def test_roots_that_continue_each_other_are_one_chain_and_rivals_are_not(cleaned):
    expected, ranges = (
        cleaned(chain()),
        chain(root=lambda table: np.array(["SZP", "SPQ", "SPT"])[table["strike"] // 100 % 3]),
    )
    assert_allclose(cleaned(ranges).price, expected.price)
    old_symbols = ranges.assign(symbol=ranges["root"] + ".G" + (ranges["strike"] // 20 % 26 + 65).map(chr))
    assert_allclose(cleaned(old_symbols.drop(columns="root")).price, expected.price)
    another_underlying = chain(forward=1100, root="XYZ").assign(strike=lambda table: table["strike"] + 5)[
        5:20
    ]
    assert_allclose(cleaned(chain(root="ABC"), another_underlying).price, expected.price)


@pytest.mark.parametrize(
    "telling",
    [
        ({"symbol": symbols("SPX ")}, {"symbol": symbols("SPXW ")}),
        ({"am_settlement": 1}, {"am_settlement": 0}),
    ],
)
def test_two_settlements_of_one_expiry_are_not_mixed(telling, cleaned):
    morning = chain(deviation=0.045, root=None, **telling[0]).assign(
        strike=lambda table: table["strike"] + 5 * (table.index % 13 > 2)
    )
    assert_allclose(cleaned(morning, chain(root=None, **telling[1])).price, cleaned(chain()).price)


def test_the_symbol_overrules_the_expiry_or_the_conflict_is_refused(cleaned):
    with pytest.warns(ks.KshapeWarning, match="symbol says 2019-07-19"):
        assert_allclose(cleaned(chain(expiry="2019-07-18", symbol=symbols("ABC"))).gross_return, 1.02)
    assert cleaned(chain(symbol=symbols("ABC", "190720"))).notes == ()  # the Saturday after
    with pytest.raises(ValueError, match="day and month swapped"):
        cleaned(chain(symbol=symbols("ABC", "190819")))
    with pytest.raises(ValueError, match="symbol says put"):
        cleaned(chain(symbol=symbols("ABC")).assign(type="C"))


@pytest.mark.parametrize(
    "stamped", [lambda time: {"date": f"2019-06-19 {time}"}, lambda time: {"quote_time": time}]
)
def test_intraday_quotes_keep_one_snapshot(stamped, cleaned):
    tables = [
        chain(forward, **stamped(time))
        for forward, time in [(990, "10:00:00"), (1010, "15:45:00"), (1000, "12:00:00")]
    ]
    last, noon = cleaned(*tables), cleaned(*tables, time="12:10")
    assert_allclose([last.forward, noon.forward], [[1010], [1000]])
    assert "15:45" in last.notes[0] and "12:00" in noon.notes[0]
    with pytest.raises(ValueError, match="another time of day"):
        cleaned(*tables, time="14:00")


def test_stamps_of_last_updates_remove_nothing(cleaned):
    updates = chain(date=[f"2019-06-19 15:{minute:02}:00" for minute in range(26)])
    assert_allclose(cleaned(updates).price, cleaned(chain()).price)
    with pytest.raises(ValueError, match="no times of day"):
        cleaned(chain(), time="12:00")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (chain(rate=0.25), "rate in percent"),
        (chain(forward=1000.0).assign(forward=100.0), "forward that conflicts"),
        (chain(am_settlement=1), "settle at the open"),
        (chain(root="SPX"), "settle at the open"),
        (chain(exercise_style="A"), "American"),
        (chain(date="2019-06-22"), "taken to be those of 2019-06-21"),
        (pd.concat([chain(), chain(date="2019-06-22")]), "1 of 2 dates fall on a weekend"),
        (chain(bid=lambda table: table["bid"] * (table["strike"] > 960)), "tail to the filter 'zero bid"),
    ],
)
def test_a_conflict_warns_and_leaves_the_right_forward(table, message, cleaned):
    with pytest.warns(ks.KshapeWarning, match=message):
        found = cleaned(table)
    assert_allclose(
        [found.forward, found.discount], [found.forward * 0 + 1000, found.discount * 0 + 1], rtol=1e-4
    )


def test_settlements_are_checked_against_the_chains(cleaned):
    prices = pd.DataFrame({"Open": [1.0, 1005.0], "Close": CLOSES})
    assert_allclose(cleaned(chain(am_settlement=1), settlement=prices).gross_return, 1.005)
    assert_allclose(cleaned(chain(am_settlement=0), settlement=prices).gross_return, 1.02)
    with pytest.warns(ks.KshapeWarning, match="far from the forward"):
        cleaned(chain(), settlement={"2019-06-19": 800.0, "2019-07-19": 816.0})
    quotes = ks.options.BlackScholes().quotes(30, strikes=20)
    with pytest.warns(ks.KshapeWarning, match="1 date.* far outside their strikes"):
        chains(quotes.assign(settlement=quotes["settlement"].where(quotes.index >= 40, 10.0)))
    with pytest.warns(ks.KshapeWarning, match="is the settlement the underlying at expiry"):
        chains(quotes.assign(settlement=quotes.groupby("date")["strike"].transform("min") * np.exp(0.3)))


def test_special_settlements_are_removed_and_counted(cleaned):
    found = cleaned(chain(ss_flag=0), chain(deviation=0.2, ss_flag="E")[:3])
    assert found.removed["special settlement (ss_flag)"] == (3, 0)
    assert_allclose(found.price, cleaned(chain()).price)


def test_counts_of_days(saved):
    assert str(read_quotes(saved(chain(date=21719, expiry=21749)))["date"][0].date()) == "2019-06-19"
    path = saved("date,close\n21719,5\n")
    with pytest.raises(ValueError, match="--epoch"):
        read_series(path)
    assert [read_series(path, epoch=epoch).index[0].year for epoch in ("excel", "sas")] == [1959, 2019]


def test_a_long_history_in_pieces_equals_it_whole(monkeypatch):
    quotes = (
        ks.options.VolatilityStates().quotes(200, strikes=30, noise=0.1).sample(frac=0.95, random_state=0)
    )
    whole = chains(quotes, state="vix")
    monkeypatch.setattr(_table, "_ROWS_AT_ONCE", 2000)
    assert len(list(_table.by_dates(quotes))) > 4
    np.testing.assert_equal(tuple(chains(quotes, state="vix")), tuple(whole))


ROWS = "{0},1.5,2.5\n{1},3.5,4.5\n{2},5.5,6.5\n"
DATES = ("2020-01-01", "2020-02-01", "2020-03-01")


@pytest.mark.parametrize(
    "text",
    [
        ",date,a,b\n" + ROWS.format(*(f"{1990 + k},{date}" for k, date in enumerate(DATES))),
        "rownames,date,a,b\n" + ROWS.format(*(f"{k},{date}" for k, date in enumerate(DATES))),
        "date,a,b\n,%,%\n" + ROWS.format(*DATES),
        "date,a,b\n,per month,per month\n" + ROWS.format(*DATES),
        "Price,a,b\nTicker,X,X\nDate,,\n" + ROWS.format(*DATES),
        "Year,Month,a,b\n" + ROWS.format("2020,1", "2020,2", "2020,3"),
        "year,month,day,a,b\n" + ROWS.format("2020,Jan,1", "2020,Feb,1", "2020,Mar,1"),
    ],
)
def test_labels_units_and_split_dates_are_no_returns(text, saved):
    expected = pd.DataFrame(
        {"a": [1.5, 3.5, 5.5], "b": [2.5, 4.5, 6.5]}, pd.Index(np.array(DATES, "datetime64[s]"), name="date")
    )
    pd.testing.assert_frame_equal(read_returns(saved(text)), expected)


def test_one_factor_years_as_names_and_several_tickers(saved):
    text = (
        "Some prose, with a comma, or two.\n\n,Mom\n199901, 1.5\n199902, 2.5\n\nAnnual\n\n,Mom\n 1999, 4.0\n"
    )
    assert read_returns(saved(text))["Mom"].tolist() == [1.5, 2.5]
    assert list(read_table(saved("Country,Code,1990,1995,2000\nA,AA,1,2,3\nB,BB,4,5,6\n")))[2:] == [
        "1990",
        "1995",
        "2000",
    ]
    tickers = saved("Price,Close,Close\nTicker,X,Y\nDate,,\n" + ROWS.format(*DATES))
    assert read_series(tickers, column="Close Y").tolist() == [2.5, 4.5, 6.5]


def test_the_names_of_portfolios_set_their_order_and_spacing(saved, rng, capsys):
    def run(names, means, shape):
        path = saved(pd.DataFrame(means + 0.01 * rng.normal(size=(40, len(names))), columns=names))
        status, (out, err) = main(["portfolios", str(path), "--shape", shape, "--json"]), capsys.readouterr()
        return err if status else json.loads(out)

    numbered = run(["P1", "P10", "P2", "P3"], np.array([1, 10, 2, 3]), "increasing and convex")
    assert not numbered["rejected"] and any("tested in ranks" in note for note in numbered["notes"])
    years = np.array([1 / 12, 0.5, 2, 10, 30])
    curve = run(["1 Mo", "6 Mo", "2 Yr", "10 Yr", "30 Yr"], np.sqrt(years), "concave")
    assert curve["pvalue"] == 1 and curve["tables"]["curve"]["x"] == pytest.approx(years)
    for names in (["SMALL LoOP", "SMALL HiOP", "BIG LoOP", "BIG HiOP"], ["S1M1", "S1M5", "S5M1", "S5M5"]):
        assert "sorted two ways, 2 by 2" in run(names, 0, "increasing")
