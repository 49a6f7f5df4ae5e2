"""The chart and the Kustomize files, before a real Kubernetes control plane. It has no node, so no pod starts."""

import contextlib
import json
import secrets
import subprocess

import pytest
import yaml
from chart import CHART, attempt, containers, parse, render, run
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from harness import ROOT, code_blocks, eventually, free_port

KUSTOMIZE = ROOT / "deploy/kubernetes"
OPTIONS = {
    "settings": {"ALLOW_NETWORKS": ["10.20.0.0/16", "10.30.0.7"], "MAX_IN_FLIGHT": 1000, "HTTPS_ONLY": True},
    "env": [{"name": "OTEL_TRACES_SAMPLER", "value": "always_on"}],
    "image": {"pullSecrets": [{"name": "pull"}]},
    "nodeSelector": {"kubernetes.io/os": "linux"},
    "tolerations": [{"key": "hooks", "operator": "Exists"}],
    "ingress": {"enabled": True, "host": "hooks.example.com", "className": "nginx", "tlsSecret": "hooks-tls"},
    "autoscaling": {"enabled": True},
    "dashboards": {"enabled": True},
    "networkPolicy": {"enabled": True, "servers": [{"to": [{"podSelector": {}}], "ports": [{"port": 6379}]}]},
}
MONITORING = {"alerts": {"enabled": True}, "serviceMonitor": {"enabled": True}}


class Cluster:
    def __init__(self, config):
        self.flag = f"--kubeconfig={config}"

    def kubectl(self, *arguments, **more):
        return run("kubectl", self.flag, *arguments, **more)

    def list(self, namespace, kind):
        return json.loads(self.kubectl("-n", namespace, "get", kind, "-o=json"))["items"]

    def restricted_namespace(self):
        name = f"n{secrets.token_hex(4)}"
        self.kubectl("create", "namespace", name)
        self.kubectl("label", "namespace", name, "pod-security.kubernetes.io/enforce=restricted")
        eventually("its service account", lambda: self.list(name, "serviceaccounts"))
        return name

    def helm(self, namespace, values, release="tallyhook", flags=()):
        command = ["helm", self.flag, "-n", namespace, "upgrade", "--install", release, CHART, "--values=-"]
        run(*command, *flags, input=json.dumps(values))

    def admits_every_pod(self, namespace, roles):
        """The level is enforced on pods, and not on Deployments, so this waits for the controllers to make them."""
        wanted = sum(item["spec"]["replicas"] for item in self.list(namespace, "deployments"))
        eventually(f"{wanted} pods", lambda: len(self.list(namespace, "pods")) == wanted)
        assert {pod["spec"]["containers"][0]["name"] for pod in self.list(namespace, "pods")} == roles

        def budgeted():
            return sum(item["status"]["expectedPods"] for item in self.list(namespace, "poddisruptionbudgets"))

        eventually("a budget over each pod", lambda: budgeted() == wanted)


@contextlib.contextmanager
def server(folder, *command):
    with (folder / f"{command[0]}.log").open("w") as log:
        with subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as process:
            try:
                yield
            finally:
                process.kill()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    token = secrets.token_hex(16)
    port = free_port()
    etcd = f"http://127.0.0.1:{free_port()}"
    key = rsa.generate_private_key(65537, 2048).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption()
    )
    (folder / "key.pem").write_bytes(key)
    (folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
    address = {"server": f"https://127.0.0.1:{port}", "certificate-authority": str(folder / "apiserver.crt")}
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "test", "cluster": address}],
        "users": [{"name": "test", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    (folder / "config").write_text(json.dumps(config))
    cluster = Cluster(folder / "config")
    storage = f"""etcd --listen-client-urls={etcd} --advertise-client-urls={etcd}
        --listen-peer-urls=http://127.0.0.1:{free_port()} --unsafe-no-fsync"""
    api = f"""kube-apiserver --etcd-servers={etcd} --bind-address=127.0.0.1 --secure-port={port} --cert-dir=.
        --advertise-address=127.0.0.1 --endpoint-reconciler-type=none --service-cluster-ip-range=10.96.0.0/24
        --token-auth-file=tokens.csv --authorization-mode=RBAC --service-account-issuer=test
        --service-account-key-file=key.pem --service-account-signing-key-file=key.pem"""
    controllers = """kube-controller-manager --kubeconfig=config --secure-port=0 --leader-elect=false
        --controllers=deployment,replicaset,serviceaccount,disruption"""
    with server(folder, *storage.split()), server(folder, *api.split()):
        eventually("the API server's certificate", (folder / "apiserver.crt").exists)
        eventually("the API server", lambda: attempt("kubectl", cluster.flag, "get", "--raw=/readyz").returncode == 0)
        with server(folder, *controllers.split()):
            yield cluster


@pytest.mark.parametrize("options", [{}, OPTIONS], ids=["defaults", "options"])
@pytest.mark.parametrize("mode", ["roles", "serve"])
def test_the_chart_is_admitted_at_the_restricted_level(cluster, mode, options):
    namespace = cluster.restricted_namespace()
    values = options | {"mode": mode}
    strictly = ["apply", "--dry-run=server", "--validate=strict", "--warnings-as-errors", "-f", "-"]
    cluster.kubectl("-n", namespace, *strictly, input=yaml.safe_dump_all(render(values).values()))
    cluster.helm(namespace, values)
    roles = {"serve"} if mode == "serve" else {"api", "producer", "scheduler", "deliverer"}
    cluster.admits_every_pod(namespace, roles)

    [service] = cluster.list(namespace, "services")
    selector = service["spec"]["selector"].items()
    behind = [pod for pod in cluster.list(namespace, "pods") if selector <= pod["metadata"]["labels"].items()]
    assert {pod["spec"]["containers"][0]["name"] for pod in behind} == roles & {"api", "serve"}


@pytest.mark.parametrize("server_side", ["true", "false"])
def test_an_upgrade_keeps_the_pods_that_run_once_autoscaling_is_on(cluster, server_side):
    namespace = cluster.restricted_namespace()
    deliverers = "deployment/tallyhook-deliverer"

    def after_upgrade(values, *flags):
        cluster.helm(namespace, values, flags=[f"--server-side={server_side}", *flags])
        return int(cluster.kubectl("-n", namespace, "get", deliverers, "-o=jsonpath={.spec.replicas}"))

    assert after_upgrade({"roles": {"deliverer": {"replicas": 5}}}) == 5
    for _ in range(2):
        assert after_upgrade({"autoscaling": {"enabled": True}}) == 5
    # As the autoscaler would.
    cluster.kubectl("-n", namespace, "scale", deliverers, "--replicas=7")
    for level in ["warn", "debug"]:
        assert after_upgrade({"autoscaling": {"enabled": True}, "settings": {"LOG_LEVEL": level}}) == 7
    cluster.kubectl("-n", namespace, "scale", deliverers, "--replicas=9")
    run("helm", cluster.flag, "-n", namespace, "rollback", "tallyhook")
    forced = ["--force-conflicts"] if server_side == "true" else []
    assert after_upgrade({"autoscaling": {"enabled": False}}, *forced) == 2


def test_the_same_server_refuses_a_pod_that_breaks_the_level(cluster):
    namespace = cluster.restricted_namespace()
    spec = render({})["Deployment", "tallyhook-api"]["spec"]["template"]["spec"]

    def create(name):
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": spec}
        return attempt("kubectl", cluster.flag, "-n", namespace, "create", "-f", "-", input=json.dumps(pod))

    assert create("as-rendered").returncode == 0
    # The `baseline` level would allow this.
    del spec["securityContext"]["seccompProfile"]
    assert 'violates PodSecurity "restricted' in create("without-seccomp").stderr


def test_the_kustomize_files_are_the_chart_and_are_admitted(cluster):
    values = yaml.safe_load((KUSTOMIZE / "values.yaml").read_text())
    assert parse((KUSTOMIZE / "tallyhook.yaml").read_text()) == render(values), "render it again, as values.yaml says"
    namespace = cluster.restricted_namespace()
    cluster.kubectl("-n", namespace, "apply", "--warnings-as-errors", "-k", KUSTOMIZE)
    cluster.admits_every_pod(namespace, {"api", "producer", "scheduler", "deliverer"})


def test_the_values_in_the_docs_are_admitted(cluster):
    examples = [yaml.safe_load(block) for block in code_blocks("kubernetes.md", "yaml")]
    assert examples
    values = {name: value for example in examples for name, value in example.items()}
    namespace = cluster.restricted_namespace()
    cluster.helm(namespace, values, release="hooks")
    cluster.admits_every_pod(namespace, {"api", "producer", "scheduler", "deliverer"})


def test_each_role_gets_only_its_own_secrets():
    common = {"MASTER_KEY", "PREVIOUS_MASTER_KEY", "AMQP_URL", "REDIS_URL", "ARCHIVE_URL"}
    given = {}
    for role, container in containers(render({})).items():
        assert "envFrom" not in container
        given[role] = {item["name"].removeprefix("TALLYHOOK_") for item in container["env"] if "valueFrom" in item}
    assert given == {
        "api": common | {"ADMIN_TOKEN", "OUTBOX_URL", "SMTP_URL", "PROXY_URL"},
        "producer": common | {"OUTBOX_URL"},
        "scheduler": common | {"SMTP_URL"},
        "deliverer": common | {"PROXY_URL"},
    }


def test_a_roles_variable_replaces_the_common_one_and_large_numbers_stay_whole():
    values = {
        "settings": {"LOG_LEVEL": "warn", "TENANT_IN_FLIGHT": 2_000_000},
        "env": [{"name": "OTEL_TRACES_SAMPLER", "value": "always_off"}],
        "roles": {"deliverer": {"env": [{"name": "OTEL_TRACES_SAMPLER", "value": "always_on"}]}},
    }
    roles = containers(render(values))
    for role, sampler in [("deliverer", "always_on"), ("producer", "always_off")]:
        env = roles[role]["env"]
        assert [item["value"] for item in env if item["name"] == "OTEL_TRACES_SAMPLER"] == [sampler]
        assert {"name": "TALLYHOOK_TENANT_IN_FLIGHT", "value": "2000000"} in env


@pytest.mark.parametrize(
    ("values", "limit"),
    [
        ({}, "2756Mi"),
        ({"settings": {"PREFETCH": 200, "MAX_PAYLOAD": "8MiB", "EVENTS_EXCHANGES": "2"}}, "4256Mi"),
        ({"settings": {"MAX_PAYLOAD": "64KiB"}}, "412Mi"),
        ({"settings": {"MAX_PAYLOAD": 65536}}, "412Mi"),
        ({"roles": {"producer": {"resources": {"limits": {"memory": "1Gi"}}}}}, "1Gi"),
        ({"roles": {"producer": {"resources": {"requests": {"memory": "3.5Gi"}}}}}, "3584Mi"),
        ({"roles": {"producer": {"resources": {"requests": {"memory": "8e9"}}}}}, "7630Mi"),
    ],
)
def test_the_producers_memory_limit_follows_what_it_may_hold(values, limit):
    assert containers(render(values))["producer"]["resources"]["limits"] == {"memory": limit}


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        ("mode=all", "mode"),
        ("roles.api.replica=3", "replica"),
        ("settings.MASTER_KEY=abc", "MASTER_KEY"),
        ("settings.TALLYHOOK_RETENTION=1h", "TALLYHOOK_RETENTION"),
        ("settings.HTTPS_ONLLY=true", "HTTPS_ONLLY"),
        ("settings.ADMIN_TOKEN_FILE=/token", "ADMIN_TOKEN_FILE"),
        ("ingress.enabled=true", "ingress.host"),
        ("networkPolicy.enabled=true", "networkPolicy.servers"),
    ],
)
def test_a_mistake_in_the_values_is_named(mistake, named):
    ran = attempt("helm", "template", CHART, "--set", mistake)
    assert ran.returncode != 0
    assert named in ran.stderr


def test_a_release_name_that_no_service_can_have_is_refused():
    assert "start with a letter" in attempt("helm", "template", "1hooks", CHART).stderr


def test_the_docs_open_a_shell_in_a_copy_of_a_pod(cluster):
    namespace = cluster.restricted_namespace()
    cluster.helm(namespace, {})
    cluster.admits_every_pod(namespace, {"api", "producer", "scheduler", "deliverer"})
    [commands] = [block for block in code_blocks("kubernetes.md", "sh") if "kubectl debug" in block]
    # With no node, there is nothing to attach to.
    commands = commands.replace(" -it ", " -it --attach=false ")
    run("sh", "-ec", commands.replace("kubectl ", f"kubectl {cluster.flag} -n {namespace} "))
    [copy] = [pod for pod in cluster.list(namespace, "pods") if pod["metadata"]["name"] == "tallyhook-shell"]
    [container] = copy["spec"]["containers"]
    assert (container["command"], container.get("args"), container.get("livenessProbe")) == (["sh"], None, None)
    assert "TALLYHOOK_MASTER_KEY" in {item["name"] for item in container["env"]}
    assert "labels" not in copy["metadata"]


def test_the_service_monitor_finds_every_role():
    objects = render(MONITORING)
    monitor = objects["ServiceMonitor", "tallyhook"]["spec"]
    service = objects["Service", "tallyhook-metrics"]
    assert monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert monitor["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]
    for role in containers(objects):
        labels = objects["Deployment", f"tallyhook-{role}"]["spec"]["template"]["metadata"]["labels"]
        assert service["spec"]["selector"].items() <= labels.items()


@pytest.mark.parametrize("packer", ["helm package", "make dist"])
def test_a_packed_chart_has_the_alerts_and_dashboards(tmp_path, packer):
    if packer == "helm package":
        run("helm", "lint", "--strict", CHART)
        run("helm", "package", CHART, cwd=tmp_path)
        [chart] = tmp_path.glob("*.tgz")
    else:
        # As its recipe copies the folder, without its build.
        run("cp", "-R", ROOT / "deploy", tmp_path)
        chart = tmp_path / "deploy/helm/tallyhook"
    objects = render(OPTIONS | MONITORING, chart)

    alerts = (ROOT / "deploy/prometheus/alerts.yml").read_text()
    assert "http://localhost:8470" in alerts
    linked = yaml.safe_load(alerts.replace("http://localhost:8470", "https://hooks.example.com"))
    assert objects["PrometheusRule", "tallyhook"]["spec"] == linked
    dashboards = {path.name: path.read_text() for path in ROOT.glob("deploy/grafana/dashboards/*.json")}
    assert objects["ConfigMap", "tallyhook-dashboards"]["data"] == dashboards
