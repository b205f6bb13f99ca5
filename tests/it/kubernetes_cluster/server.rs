//! etcd and kube-apiserver of a test's own, on loopback, with RBAC.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::{StreamExt, stream};
use lanebus::Bus;
use lanebus::certs::{self, DirStore, Refresher};
use lanebus::kubernetes::kube::Client;
use lanebus::kubernetes::kube::config::Kubeconfig;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::runtime::Runtime;

pub(crate) use super::relay::Network;
use super::relay::Relay;

pub(crate) const ADMIN_TOKEN: &str = "token-of-the-administrator";
pub(crate) const REGISTRY: &str = "reg.acme.test";
/// The agent's tests look for it in all output.
const PASSWORD: &str = "s3cr3t-pw";

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(180);

pub(crate) struct ApiServer {
    /// The API server, then etcd.
    programs: Vec<Program>,
    /// For the code under test. The administrator's calls go round it.
    relay: Relay,
    admin: Option<Client>,
    address: SocketAddr,
    runtime: Runtime,
    dir: TempDir,
}

/// Killed when dropped.
struct Program(Child);

impl Program {
    fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.0.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// For what another process does with no event to wait on.
#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

impl ApiServer {
    pub(crate) fn start() -> Self {
        let (runtime, dir) = (Runtime::new().unwrap(), tempfile::tempdir().unwrap());
        runtime.block_on(async {
            let bus = Bus::builder().lane(certs::lane(["api"])).build().unwrap();
            let store = DirStore::new(dir.path().join("tls"), "api");
            let refresher = Refresher::builder("api", ["127.0.0.1"]).store(store);
            refresher.start(&bus).unwrap().ready().await.unwrap();
        });
        fs::write(dir.path().join("tokens"), format!("{ADMIN_TOKEN},admin,1,system:masters\n"))
            .unwrap();
        let relay = Relay::start(&runtime);
        let address = relay.address();
        let mut server = Self { programs: Vec::new(), relay, admin: None, address, runtime, dir };
        server.launch();
        server
    }

    /// Stops both programs in good order, has `meanwhile` see etcd's data, and starts them again.
    pub(crate) fn restart(&mut self, meanwhile: impl FnOnce(&std::path::Path)) {
        self.relay.lead_to(None);
        for mut program in self.programs.drain(..) {
            program.signal("TERM");
            eventually("it has stopped", || program.0.try_wait().unwrap().is_some());
        }
        meanwhile(&self.dir.path().join("etcd"));
        self.launch();
    }

    pub(crate) fn signal_etcd(&self, name: &str) {
        self.programs[1].signal(name);
    }

    /// Another test may take a port before the program does, so it tries a few times.
    fn launch(&mut self) {
        assert!(
            (0..3).any(|_| self.try_launch()),
            "{}",
            fs::read_to_string(self.path("log")).unwrap()
        );
        self.relay.lead_to(Some(self.address));
    }

    fn try_launch(&mut self) -> bool {
        self.programs.clear();
        let ports = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [api, etcd, peers] = ports.map(|port| port.local_addr().unwrap());
        let port = api.port();
        self.programs = vec![
            self.spawn(&format!(
                "kube-apiserver --etcd-servers http://{etcd} --bind-address 127.0.0.1 --secure-port {port} \
                 --advertise-address 127.0.0.1 --endpoint-reconciler-type none --authorization-mode RBAC \
                 --tls-cert-file tls/tls.crt --tls-private-key-file tls/tls.key --token-auth-file tokens \
                 --service-account-issuer https://127.0.0.1 --service-account-key-file tls/tls.crt \
                 --service-account-signing-key-file tls/tls.key --service-cluster-ip-range 10.96.0.0/24 \
                 --shutdown-watch-termination-grace-period 1s"
            )),
            self.spawn(&format!(
                "etcd --name one --data-dir etcd --unsafe-no-fsync --listen-client-urls http://{etcd} \
                 --advertise-client-urls http://{etcd} --listen-peer-urls http://{peers} \
                 --initial-advertise-peer-urls http://{peers} --initial-cluster one=http://{peers}"
            )),
        ];
        self.address = api;
        self.admin = Some(self.client_of(&self.direct_kubeconfig(ADMIN_TOKEN)));
        let mut has_failed = false;
        eventually("the API server is ready", || {
            has_failed = self.programs.iter_mut().any(|it| it.0.try_wait().unwrap().is_some());
            let answers =
                |path| self.try_call("GET", path, &Value::Null).is_some_and(|it| it.0 == 200);
            has_failed || ["/readyz", "/api/v1/namespaces/default"].into_iter().all(answers)
        });
        !has_failed
    }

    fn spawn(&self, command_line: &str) -> Program {
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        let mut words = command_line.split_whitespace();
        let program = words.next().unwrap();
        let mut command = Command::new(program);
        command.args(words).current_dir(&self.dir).stdout(Stdio::null()).stderr(log);
        Program(command.spawn().unwrap_or_else(|error| {
            panic!("cannot run {program}: {error}; tests/install-kubernetes.sh installs it")
        }))
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn runtime(&self) -> &Runtime {
        &self.runtime
    }

    /// Affects [`Self::kubeconfig`] and [`Self::client`].
    pub(crate) fn set_network(&self, network: Network) {
        self.relay.set(network);
    }

    pub(crate) fn kubeconfig(&self, token: &str) -> String {
        self.kubeconfig_for(self.relay.address(), token)
    }

    /// Good until the next restart.
    pub(crate) fn direct_kubeconfig(&self, token: &str) -> String {
        self.kubeconfig_for(self.address, token)
    }

    fn kubeconfig_for(&self, address: SocketAddr, token: &str) -> String {
        let cluster = json!({"server": format!("https://{address}"), "certificate-authority": self.path("tls/ca.crt")});
        // JSON is YAML.
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "lab",
            "clusters": [{"name": "lab", "cluster": cluster}],
            "users": [{"name": "lab", "user": {"token": token}}],
            "contexts": [{"name": "lab", "context": {"cluster": "lab", "user": "lab"}}],
        });
        config.to_string()
    }

    /// An administrator's.
    pub(crate) fn client(&self) -> Client {
        self.client_of(&self.kubeconfig(ADMIN_TOKEN))
    }

    fn client_of(&self, kubeconfig: &str) -> Client {
        let _context = self.runtime.enter();
        let kubeconfig = Kubeconfig::from_yaml(kubeconfig).unwrap();
        let mut config = lanebus::kubernetes::kube::Config::try_from(kubeconfig).unwrap();
        config.proxy_url = None;
        Client::try_from(config).unwrap()
    }

    /// Runs a shell script at the top of the repository, in which kubectl is an administrator's.
    pub(crate) fn shell(&self, script: &str) -> Command {
        fs::write(self.path("kubeconfig"), self.direct_kubeconfig(ADMIN_TOKEN)).unwrap();
        let mut command = Command::new("sh");
        command.args(["-ec", script]).current_dir(env!("CARGO_MANIFEST_DIR"));
        command.env("KUBECONFIG", self.path("kubeconfig")).env("KUBECACHEDIR", self.path("cache"));
        command
    }

    /// Its standard output. It must succeed with no warning.
    #[track_caller]
    pub(crate) fn run(&self, script: &str) -> String {
        let output = self.shell(script).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && errors.is_empty(), "{script}: {errors}");
        String::from_utf8(output.stdout).unwrap()
    }

    async fn send(&self, method: &str, path: &str, body: &Value) -> Option<(u16, Value)> {
        let kind =
            if method == "PATCH" { "application/merge-patch+json" } else { "application/json" };
        let body = if body.is_null() { Vec::new() } else { body.to_string().into_bytes() };
        let request =
            axum::http::Request::builder().method(method).uri(path).header("content-type", kind);
        let exchange = async {
            let response =
                self.admin.as_ref()?.send(request.body(body.into()).unwrap()).await.ok()?;
            let status = response.status().as_u16();
            let body = response.into_body().collect_bytes().await.ok()?;
            Some((status, serde_json::from_slice(&body).unwrap_or_default()))
        };
        tokio::time::timeout(PATIENCE, exchange).await.expect("the API server hangs")
    }

    fn try_call(&self, method: &str, path: &str, body: &Value) -> Option<(u16, Value)> {
        self.runtime.block_on(self.send(method, path, body))
    }

    #[track_caller]
    pub(crate) fn call(&self, method: &str, path: &str, body: &Value) -> Value {
        let (status, answer) = self.try_call(method, path, body).expect("the API server is down");
        assert!(status < 300, "{method} {path}: {answer}");
        answer
    }

    pub(crate) fn get(&self, path: &str) -> Option<Value> {
        self.try_call("GET", path, &Value::Null).filter(|it| it.0 == 200).map(|it| it.1)
    }

    #[track_caller]
    pub(crate) fn delete(&self, path: &str) {
        self.call("DELETE", path, &Value::Null);
    }

    /// Objects of the core group, in any order.
    pub(crate) fn create(&self, objects: impl IntoIterator<Item = Value>) {
        let create = async |object: Value| {
            let plural = format!("{}s", object["kind"].as_str().unwrap().to_lowercase());
            let path = match object["metadata"]["namespace"].as_str() {
                Some(namespace) => format!("/api/v1/namespaces/{namespace}/{plural}"),
                None => format!("/api/v1/{plural}"),
            };
            let (status, answer) = self.send("POST", &path, &object).await.unwrap();
            assert_eq!(status, 201, "{answer}");
        };
        self.runtime.block_on(stream::iter(objects).for_each_concurrent(16, create));
    }

    /// Namespaces `n0` and so on, all live, each with a pull secret and an account that names it.
    pub(crate) fn populate(&self, namespaces: usize) {
        let names = || (0..namespaces).map(|n| format!("n{n}"));
        self.create(names().map(|name| namespace(&name)));
        self.create(names().flat_map(|name| [pull_secret(&name, "bob"), account(&name)]));
    }

    pub(crate) fn set_stage(&self, namespace: &str, stage: Option<&str>) {
        let patch = json!({"metadata": {"labels": {"stage": stage}}});
        self.call("PATCH", &format!("/api/v1/namespaces/{namespace}"), &patch);
    }

    /// Does the work of the namespace controller too, which is not running.
    pub(crate) fn delete_namespace(&self, name: &str) {
        let path = format!("/api/v1/namespaces/{name}");
        self.delete(&path);
        self.delete(&format!("{path}/secrets"));
        self.delete(&format!("{path}/serviceaccounts"));
        let mut namespace = self.get(&path).unwrap();
        namespace["spec"]["finalizers"] = json!([]);
        self.call("PUT", &format!("{path}/finalize"), &namespace);
        assert_eq!(self.get(&path), None);
    }
}

pub(crate) fn namespace(name: &str) -> Value {
    json!({"kind": "Namespace", "metadata": {"name": name, "labels": {"stage": "live"}}})
}

/// It is named `regcred`.
pub(crate) fn pull_secret(namespace: &str, username: &str) -> Value {
    let body = json!({"auths": {REGISTRY: {"username": username, "password": PASSWORD}}});
    json!({
        "kind": "Secret", "metadata": {"namespace": namespace, "name": "regcred"},
        "type": "kubernetes.io/dockerconfigjson",
        "data": {".dockerconfigjson": BASE64_STANDARD.encode(body.to_string())},
    })
}

pub(crate) fn account(namespace: &str) -> Value {
    json!({
        "kind": "ServiceAccount", "metadata": {"namespace": namespace, "name": "default"},
        "imagePullSecrets": [{"name": "regcred"}],
    })
}
