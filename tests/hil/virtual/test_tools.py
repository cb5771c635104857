"""libiio's own command-line tools."""

import os
import shutil
import subprocess

import numpy as np
import pytest


@pytest.fixture
def tool(libiio, server):
    if not shutil.which("iio_info"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("libiio-utils is not installed")

    def run(name, *arguments, data=None):
        command = [name, "-u", server.uris[0], *arguments]
        done = subprocess.run(command, input=data, capture_output=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done

    return run


def test_iio_info(tool):
    done = tool("iio_info")
    assert b"cf-ad9361-lpc (buffer capable)" in done.stdout
    assert b"No trigger on this device" in done.stdout
    assert b"ERROR" not in done.stdout
    assert done.stderr == b""


def test_iio_attr(tool, bench):
    tool("iio_attr", "-c", "ad9361-phy", "RX_LO", "frequency", "433000000")
    assert bench.radios[0].settings.rx_lo == pytest.approx(433e6, abs=1)
    assert b"fdd" in tool("iio_attr", "-d", "ad9361-phy", "ensm_mode").stdout
    tool("iio_attr", "-D", "ad9361-phy", "loopback", "1")
    assert bench.radios[0].settings.loopback


@pytest.mark.parametrize("channels", [["voltage0", "voltage1"], ["voltage1"]])
def test_iio_readdev(tool, channels):
    data = tool("iio_readdev", "-b", "1024", "-s", "3000", "cf-ad9361-lpc", *channels).stdout
    values = np.frombuffer(data, "<i2")
    assert len(values) == 3000 * len(channels)
    assert values.std() > 0
    assert abs(values).max() <= 2048


def test_iio_writedev(tool, bench, monkeypatch):
    sent = []
    monkeypatch.setattr(bench, "write", lambda _, iq, asked: sent.append(iq))
    iq = np.arange(4096, dtype="<i2").reshape(-1, 2)
    tool("iio_writedev", "-b", "1024", "cf-ad9361-dds-core-lpc", data=iq.tobytes())
    assert np.array_equal(np.concatenate(sent), iq)


def test_iio_reg(tool):
    tool("iio_reg", "cf-ad9361-lpc", "0x80000040", "0x2a")
    assert int(tool("iio_reg", "cf-ad9361-lpc", "0x80000040").stdout, 0) == 0x2A
