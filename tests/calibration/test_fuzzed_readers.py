from tests.calibration.fuzz_readers import fuzz


def test_damaged_files_give_a_sound_value_or_a_value_error():
    fuzz(500)
