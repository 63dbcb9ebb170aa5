from pipewarden._kernel.roles import ROLES


def test_a_new_plugin_of_each_role_installs_and_passes_its_tests(environment, wheel, cli, tmp_path):
    for role in ROLES:
        cli(f"new-plugin my-{role} --role {role}")
    environment.run(f"pip install '{wheel}' ./pipewarden-my-*", tmp_path)
    assert "10 passed" in environment.run("pytest -p no:cacheprovider pipewarden-my-*", tmp_path)
