"""Inputs in a bucket, and addresses that are refused."""

import pytest

from models.errors import LmvError
from tasks.commands.jobs import cause
from tasks.inputs.catalog.loader import load_catalog
from tasks.inputs.hashes import Hashes
from tasks.inputs.network.sources import entry_islands
from tasks.inputs.remote import bucket as requests
from tasks.inputs.remote.addresses import address_of, cache_folder
from tasks.store.cache_keys import cache_keys, stage_files
from tests.support.buckets import SECRET


def addresses(files):
    return [address_of(file) for file in files]


def all_cache_keys(catalog):
    return {entry.name: cache_keys(entry, 0, Hashes()) for entry in load_catalog(catalog).entries}


def test_a_study_has_the_same_cache_keys_from_a_bucket_as_from_a_disk(study, bucket):
    on_disk = all_cache_keys(study.catalog)
    bucket.upload(study.folder, "a b#[1]/")
    assert all_cache_keys(f"{bucket.address}/a b#[1]") == on_disk
    assert load_catalog(f"{bucket.address}/a b#[1]/data_catalog.yaml").bucket == f"{bucket.address}/a b#[1]/results"
    study.set("datasets/lmp/path", f"{bucket.address}/a b#[1]/lmp.csv")
    study.set("feeders/hot/network", f"{bucket.address}/a b#[1]/hot.json")
    assert all_cache_keys(study.catalog) == on_disk
    assert not list(study.folder.glob("s3*"))


def test_the_cache_follows_the_bucket_and_fetches_only_what_changed(study, bucket, monkeypatch):
    for key in ("2020/a.csv", "2021/a.csv", "2021/deep/b.csv", "2021/a.txt", "2021/../up.csv"):
        bucket.put(f"prices/{key}", b"old")
    study.set("datasets/lmp/path", f"{bucket.address}/prices/**/*.csv")
    fetched, download = [], requests.Bucket.download
    monkeypatch.setattr(requests.Bucket, "download", lambda *given: fetched.append(given[1]) or download(*given))

    def contents():
        files = load_catalog(study.catalog).sources["lmp"].files
        return {address_of(file).partition("prices/")[2]: file.read_text() for file in files}

    assert contents() == dict.fromkeys(("2020/a.csv", "2021/a.csv", "2021/deep/b.csv"), "old")
    assert len(fetched) == 3
    bucket.delete("prices/2020/a.csv")
    bucket.put("prices/2021/deep/b.csv", b"new")  # of the same size, and likely in the same second
    assert contents() == {"2021/a.csv": "old", "2021/deep/b.csv": "new"}
    assert fetched[3:] == ["b.csv"]
    assert cache_folder().stat().st_mode & 0o077 == 0


def test_a_network_that_is_deleted_is_not_read_from_the_cache(study, bucket):
    bucket.put("hot.json", (study.folder / "hot.json").read_bytes())
    study.set("feeders/hot/network", f"{bucket.address}/hot.json")
    load_catalog(study.catalog)
    bucket.delete("hot.json")
    with pytest.raises(LmvError) as raised:
        entry_islands(load_catalog(study.catalog).entries[0])
    assert f"{bucket.address}/hot.json does not exist" in cause(raised.value)


def test_an_opendss_model_brings_the_files_that_it_redirects_to(study, bucket):
    bucket.put("models/elm/Master.dss", b"Redirect PARTS\\lines.dss\nRedirect ../shared/codes.dss\n")
    for key in ("elm/parts/Lines.dss", "shared/codes.dss", "shared/unused.dss"):
        bucket.put(f"models/{key}", b"! nothing\n")
    study.set("feeders", {"all": {"network": f"{bucket.address}/models/*/Master.dss"}})
    (entry,) = load_catalog(study.catalog).entries
    wanted = [f"{bucket.address}/models/{key}" for key in ("elm/Master.dss", "elm/parts/Lines.dss", "shared/codes.dss")]
    assert (entry.name, addresses(entry.network_files)) == ("elm", wanted)
    assert all(file.is_file() for file in stage_files(entry, "ingest"))
    assert not list(cache_folder().rglob("unused.dss"))


@pytest.mark.parametrize("key", ["study/output", "datasets/lmp/path", "feeders/hot/network", "feeder_values"])
@pytest.mark.parametrize("scheme", ["gs", "https", "file", "s3a", "zip::s3"])
def test_any_other_scheme_is_refused_by_name(tmp_path, key, scheme):
    nested = f"{scheme}://me:{SECRET}@127.0.0.1/x"
    for name in reversed(key.split("/")):
        nested = {name: nested}
    (tmp_path / "data_catalog.yaml").write_text(repr(nested))
    with pytest.raises(LmvError, match=f"^{key.replace('/', '.')}: `{scheme}://` is not supported") as raised:
        load_catalog(tmp_path)
    assert SECRET not in str(raised.value)


def test_bad_addresses_and_missing_credentials_are_explained(study, bucket, monkeypatch):
    def refusal(address):
        study.set("datasets/lmp/path", address)
        with pytest.raises(LmvError) as raised:
            load_catalog(study.catalog)
        assert SECRET not in str(raised.value)
        return str(raised.value)

    assert "takes no credentials" in refusal(f"s3://key:{SECRET}@{bucket.name}/lmp.csv")
    assert "no `..`" in refusal(f"{bucket.address}/../../lmp.csv")
    assert "Create the bucket" in refusal("s3://no-such-bucket/lmp.csv")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert "Set AWS_ACCESS_KEY_ID" in refusal(f"{bucket.address}/lmp.csv")
