import pytest
import torch

from pyrossm.kalman import threads


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def fail_inside():
    with threads.serial(10, "auto"), threads.serial(10, "compiled"):
        raise KeyError(torch.get_num_threads(), threads.allowed())


def test_small_work_is_serial_and_the_users_setting_comes_back(three_threads):
    with pytest.raises(KeyError, match="1, 3"):
        fail_inside()
    assert torch.get_num_threads() == threads.allowed() == 3


@pytest.mark.parametrize(("numbers", "engine"), [(threads.SMALL, "auto"), (10, "scan")])
def test_large_work_keeps_its_threads(three_threads, numbers, engine):
    with threads.serial(numbers, engine):
        assert torch.get_num_threads() == 3
