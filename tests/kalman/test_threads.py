from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from pyrossm.kalman import openmp, threads


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def fail_inside():
    with threads.serial(10, "auto"), threads.serial(10, "compiled"):
        raise KeyError(torch.get_num_threads(), openmp.allowed())


def test_small_work_is_serial_and_the_users_setting_comes_back(three_threads):
    with pytest.raises(KeyError, match="1, 3"):
        fail_inside()
    assert torch.get_num_threads() == openmp.allowed() == 3


@pytest.mark.parametrize(("numbers", "engine"), [(threads.SMALL, "auto"), (10, "scan")])
def test_large_work_keeps_its_threads(three_threads, numbers, engine):
    with threads.serial(numbers, engine):
        assert torch.get_num_threads() == 3


def test_a_thread_that_starts_meanwhile_gets_the_users_setting(three_threads):
    with ThreadPoolExecutor(1) as other, threads.serial(10, "auto"):
        assert other.submit(torch.get_num_threads).result() == 3


def test_a_setting_that_another_thread_makes_meanwhile_is_kept(three_threads):
    with ThreadPoolExecutor(1) as other, threads.serial(10, "auto"):
        other.submit(torch.set_num_threads, 2).result()
    with ThreadPoolExecutor(1) as later:
        assert later.submit(torch.get_num_threads).result() == 2


@pytest.mark.skipif(not torch.backends.mkl.is_available(), reason="needs MKL")
def test_mkl_follows(three_threads):
    with threads.serial(10, "auto"):
        assert "mkl_get_max_threads() : 1" in torch.__config__.parallel_info()
    assert "mkl_get_max_threads() : 3" in torch.__config__.parallel_info()
