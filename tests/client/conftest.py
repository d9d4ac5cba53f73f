import pytest

from tests.support.project import Project


@pytest.fixture
async def project(server, unique):
    async with Project(server.nats_url, unique) as project:
        yield project


@pytest.fixture
def client(project):
    return project.client
