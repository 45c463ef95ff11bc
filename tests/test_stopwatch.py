from types import SimpleNamespace

from pycbc_ratiofilter import stopwatch


def test_no_second_is_counted_twice(monkeypatch):
    ticks = iter([0, 1, 3, 10, 20, 24])
    monkeypatch.setattr(stopwatch, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    watch = stopwatch.Stopwatch()
    with watch.stage("outer"):
        with watch.stage("inner"):
            pass
        watch.add({"inner": 1, "elsewhere": 2})
    with watch.stage("outer"):
        pass
    assert watch.seconds == {"outer": 9, "inner": 3, "elsewhere": 2}
