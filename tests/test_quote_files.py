"""One made-up chain, in each vendor's layout."""

import pytest

from kshape.tables import read_quotes

# strike, call bid and ask, put bid and ask
CHAIN = [(2900, 101.5, 102.5, 11.0, 11.5), (3000, 30.25, 31.0, 40.0, 41.0)]
EXPECTED = sorted(
    ("2019-07-05", "2019-07-19", row[0], kind, *prices)
    for row in CHAIN
    for kind, prices in (("call", row[1:3]), ("put", row[3:]))
)


def long(template):
    return "".join(
        template.format(K=k, K3=1000 * k, T=kind[0].upper(), kind=kind, bid=bid, ask=ask) + "\n"
        for _, _, k, kind, bid, ask in EXPECTED
    )


def wide(template):
    return "".join(template.format(*row) + "\n" for row in CHAIN)


CBOE = (
    '\nS&P 500 INDEX,"Last: 2,990.41",Change: -5.41\n'
    '"Date: July 5, 2019 at 4:15 PM EDT",Bid: 2950,Ask: 3020,Size: 1*1\n'
    "Expiration Date,Calls,Last Sale,Bid,Ask,Volume,Strike,Puts,Last Sale,Bid,Ask,Volume\n"
) + wide("Fri Jul 19 2019,SPXW190719C0{0}000,1,{1},{2},0,{0}.00,SPXW190719P0{0}000,1,{3},{4},0")
METRICS = "secid,date,exdate,cp_flag,strike_price,best_bid,best_offer\n"
LAYOUTS = {
    "OptionMetrics": (METRICS + long("108105,20190705,20190719,{T},{K3},{bid},{ask}"), {}),
    "OptionMetrics, already divided": (METRICS + long("108105,05JUL2019,19JUL2019,{T},{K},{bid},{ask}"), {}),
    "Cboe": (CBOE, {}),
    "puts on the left": (
        "date,expiry,Puts,Bid,Ask,Strike,Calls,Bid,Ask\n" + wide("20190705,20190719,,{3},{4},{0},,{1},{2}"),
        {},
    ),
    "brackets": (
        "[QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], [C_SIZE], "
        "[C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK]\n"
        + wide(" 2019-07-05, 2990.41, 2019-07-19, 1 x 2, {1}, {2}, {0}, {3}, {4}"),
        {},
    ),
    "yfinance": (
        ",contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,inTheMoney\n"
        + long("0,SPXW190719{T}0{K3},2019-07-05 19:59:01+00:00,{K},1,{bid},{ask},True").replace(
            "07-05", "07-03", 1
        ),
        {},
    ),
    "no dates": (
        "bid.c,ask.c,strike,bid.p,ask.p\n" + wide("{1},{2},{0},{3},{4}"),
        {"date": "2019-07-05", "expiry": 20190719},
    ),
    "mapped": (
        "date,ende,k,art,geld,brief\n" + long("05.07.2019,19.07.2019,{K},{kind},{bid},{ask}"),
        {"columns": {"expiry": "ende", "strike": "k", "type": "art", "bid": "geld", "ask": "brief"}},
    ),
}


def read(text, tmp_path, **options):
    (tmp_path / "quotes.csv").write_text(text)
    return read_quotes(tmp_path / "quotes.csv", **options)


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_same_quotes(name, tmp_path):
    text, options = LAYOUTS[name]
    quotes = read(text, tmp_path, **options).astype({"date": str, "expiry": str})
    assert sorted(quotes.iloc[:, :6].itertuples(index=False, name=None)) == EXPECTED


def test_the_lines_above_a_cboe_table_give_the_spot(tmp_path):
    assert read(CBOE, tmp_path)[["spot", "root"]].drop_duplicates().values.tolist() == [[2990.41, "SPXW"]]


def test_an_options_own_settlement_price_is_not_the_underlyings(tmp_path):
    text = "date,expiry,strike,type,bid,ask,settlement\n" + long(
        "2019-07-05,2019-07-19,{K},{T},{bid},{ask},{bid}"
    )
    assert "settlement" not in read(text, tmp_path)


def test_refusals(tmp_path):
    for text, message in [
        (LAYOUTS["mapped"][0], "expiry, strike, type, bid and ask.*--map"),
        (LAYOUTS["no dates"][0], "--date"),
        (LAYOUTS["OptionMetrics"][0].replace("108105", "102456", 1), "several underlyings"),
        (LAYOUTS["OptionMetrics"][0].replace(",C,", ",X,", 1), "call or put"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(text, tmp_path)
