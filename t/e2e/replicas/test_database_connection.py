"""A controller's connection to PostgreSQL."""


def test_replicas_that_start_together_make_one_schema(sandbox):
    replicas = sandbox.replicas(3)
    for replica in replicas:
        replica.launch()
    ids = [each.log.wait(r"connected to the database as replica (\w+)")[1] for each in replicas]
    database = replicas[0].database
    assert database.live_replicas() == sorted(ids)
    assert database.query("SELECT * FROM tightbeam_schema") == [(1, 1)]
    for replica in replicas:
        replica.log.wait("info master: ready$")
        assert not replica.log.find("the database refused")
