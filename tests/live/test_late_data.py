"""What the desk is told between a late or corrected file and the restatement."""

import json

import pytest

from tests.live.desk import CLOSES, DAYS, closes, table

RATES = f"Date,1 Mo,3 Mo,1 Yr\n{DAYS[0]:%m/%d/%Y},9.0,9.0,9.0\n"
LATE = {
    "2019-daily-treasury-rates.csv": RATES,
    "SPX-fixed.csv": closes(DAYS[:1], **{str(DAYS[0]): CLOSES[DAYS[0]] + 2}),
}


@pytest.mark.parametrize("name", LATE)
def test_risk_does_not_mix_old_marks_with_new_data(desk, name):
    def figures():
        risk, stress = (desk.run(each, "live", "--format", "csv") for each in ("risk", "stress"))
        assert risk.status == stress.status == 0
        return table(risk), table(stress), ["revised" in each.err for each in (risk, stress)]

    desk.book(DAYS[0])
    desk.drop(name, LATE[name])
    evening = desk.daily(DAYS[0], "--format", "json").out
    *before, warned = figures()
    assert warned == [True, True]
    assert "cannot be given as booked" in evening
    assert desk.run("restate", "live").status == 0
    assert figures() == (*before, [False, False])
    [theta] = {each["summary"]["greeks"]["theta"] for each in json.loads(evening)}
    assert theta == pytest.approx(float(before[0][-1]["theta"]), abs=0.01)
