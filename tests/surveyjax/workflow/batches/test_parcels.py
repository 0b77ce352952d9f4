"""Shared values reach a worker whole, however they are cut."""

from types import SimpleNamespace

import pytest

from surveyjax.workflow.batches import pool, worker

VALUES = {"small": 1, "large": list(range(300)), "text": "x" * 150}


@pytest.fixture
def parcels(monkeypatch):
    monkeypatch.setattr(pool, "PARCEL_BYTES", 100)
    return list(pool._parcels_of(VALUES))


def deliver(monkeypatch, parcels):
    plugins = dict(enumerate(parcels))
    monkeypatch.setattr(worker, "get_worker", lambda: SimpleNamespace(plugins=plugins))


def test_no_parcel_passes_the_limit_and_their_order_does_not_matter(parcels, monkeypatch):
    assert max(sum(len(piece.content) for piece in each.pieces) for each in parcels) == 100
    deliver(monkeypatch, reversed(parcels))
    assert {key: worker._fetch(key) for key in VALUES} == VALUES


def test_a_lost_part_is_not_made_up_from_another_batchs(parcels, monkeypatch):
    others = list(pool._parcels_of(VALUES))
    deliver(monkeypatch, [*parcels[:3], *others[3:]])
    with pytest.raises(RuntimeError, match="did not reach a worker"):
        worker._fetch("large")
