"""A real S3 server on loopback, and an environment in which nothing else can be reached."""

import itertools
import logging
import os

import pytest

SECRET = "dummy-secret-of-the-tests"
_numbers = itertools.count()


@pytest.fixture(scope="session")
def s3_server():
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


class TestBucket:
    """An empty bucket, seen through boto3 rather than through lmv."""

    __test__ = False

    def __init__(self, client, patch, folder):
        self.client, self.name = client, f"study-{next(_numbers)}"
        self.address, self._patch, self._folder = f"s3://{self.name}", patch, folder
        client.create_bucket(Bucket=self.name)
        self.use_machine("first")

    def use_machine(self, name):
        """Each has a cache of its own."""
        self._patch.setenv("LMV_CACHE_DIR", str(self._folder / f"cache [{name}]"))

    def put(self, key, data):
        self.client.put_object(Bucket=self.name, Key=key, Body=data)

    def get(self, key):
        return self.client.get_object(Bucket=self.name, Key=key)["Body"].read()

    def delete(self, key):
        self.client.delete_object(Bucket=self.name, Key=key)

    def keys(self, prefix=""):
        listed = self.client.list_objects_v2(Bucket=self.name, Prefix=prefix)
        return [one["Key"] for one in listed.get("Contents", ())]

    def upload(self, folder, prefix=""):
        for path in filter(os.path.isfile, folder.rglob("*")):
            self.put(prefix + path.relative_to(folder).as_posix(), path.read_bytes())


def loopback_only(endpoint):
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy-key",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }


@pytest.fixture(scope="session")
def s3_client(s3_server):
    with pytest.MonkeyPatch.context() as patch:
        _confine(patch, s3_server)
        return pytest.importorskip("boto3").client("s3")


@pytest.fixture
def bucket(s3_server, s3_client, monkeypatch, tmp_path):
    _confine(monkeypatch, s3_server)
    return TestBucket(s3_client, monkeypatch, tmp_path)


def _confine(patch, endpoint):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        patch.delenv(name)
    for name, value in loopback_only(endpoint).items():
        patch.setenv(name, value)
