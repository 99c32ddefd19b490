"""Work that threads share."""

from deconv.blocks import Workers


def test_a_share_may_share_out_work_of_its_own():
    workers = Workers(2)
    sums = workers.map(lambda _: sum(workers.map(lambda part: part.start, 8, 1)), 8, 1)
    assert sums == [28] * 8
