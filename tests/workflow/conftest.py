import pytest

from tests.support.pipelines import Project


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)
