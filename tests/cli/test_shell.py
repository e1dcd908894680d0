"""What a shell sees: signals, and streams that are closed or full."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell")


def with_command(body, redirect="", hangup="SIG_DFL"):
    """The real `main` in a process of its own, around a quick stand-in for a command's work."""
    program = (
        "import gc, signal, sys, time, types\n"
        "from jboost._cli import main, process\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"signal.signal(signal.SIGHUP, signal.{hangup})\n"
        "process.start_jax = lambda **_: None\n"
        f"def work(args):\n    {body}\n    return 0\n"
        "sys.modules['jboost._cli.run'] = types.SimpleNamespace(run=work)\n"
        "sys.exit(main())"
    )
    line = ["sh", "-c", f'exec "$@" {redirect}', "sh", sys.executable, "-c", program, "run", "file"]
    return subprocess.run(line, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize(
    "body",
    [
        "signal.raise_signal(signal.SIGINT)",
        "gc.callbacks.append(lambda *_: (gc.callbacks.pop(), signal.raise_signal(signal.SIGINT))); "
        "gc.collect(); [time.sleep(0.1) for _ in range(50)]",
    ],
)
def test_ctrl_c_ends_the_process_by_its_signal_so_that_a_loop_stops(body):
    done = with_command(body)
    assert (done.returncode, done.stderr) == (-signal.SIGINT, "")


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
@pytest.mark.parametrize(
    "ending",
    [
        "send()",
        "gc.callbacks.append(lambda *_: (gc.callbacks.pop(), send())); gc.collect(); time.sleep(1)",
        "try: send()\n        finally: send(); print('cleaned up', flush=True)",
    ],
    ids=["plainly", "in a callback", "twice"],
)
def test_a_job_that_is_ended_leaves_the_old_file_and_no_draft(folder, name, ending):
    body = (
        "from jboost._io.files import atomic_write; "
        f"send = lambda: signal.raise_signal(signal.{name})\n"
        f"    with atomic_write('signal.txt'):\n        {ending}"
    )
    before, done = (folder / "signal.txt").read_bytes(), with_command(body)
    assert (done.returncode, done.stderr) == (-getattr(signal, name), "")
    assert ("cleaned up" in done.stdout) == ("cleaned up" in ending)
    assert os.listdir() == ["signal.txt"] and (folder / "signal.txt").read_bytes() == before


def test_under_nohup_a_hangup_is_ignored():
    assert with_command("signal.raise_signal(signal.SIGHUP)", hangup="SIG_IGN").returncode == 0


def test_a_closed_output_is_an_error_only_if_it_is_needed():
    done = with_command("print('rows')", ">&-")
    assert done.returncode == 1
    assert done.stderr.startswith("jboost: error: standard output is closed")
    assert with_command("pass", ">&-").returncode == 0


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a full device")
def test_a_full_disk_gives_one_line():
    done = with_command("print('rows')", ">/dev/full")
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)


def test_messages_stay_out_of_the_output_when_standard_error_is_closed():
    done = with_command("from jboost._cli import console; console.say('ℓ'); print('rows')", "2>&-")
    assert (done.returncode, done.stdout) == (0, "rows\n")
