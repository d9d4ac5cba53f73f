import pytest


@pytest.fixture
def client(project):
    return project.client
