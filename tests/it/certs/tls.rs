//! Real handshakes on loopback, on the real clock.

use std::collections::HashSet;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, Output};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::SystemTime;

use lanebus::certs::rustls::{
    ClientConfig, ClientConnection, ServerConfig, ServerConnection, StreamOwned,
};
use lanebus::certs::{
    self, Certificate, DirStore, Identity, LocalCa, MemoryStore, Refresher, Store,
};
use lanebus::{Bus, EventStream};

use super::rig::within;
use super::support::*;

/// Answers each HTTP request with the client's certificate in base64.
struct Server {
    address: SocketAddr,
    stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    fn start(config: ServerConfig) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, config) = (listener.local_addr().unwrap(), Arc::new(config));
        let stopping = Arc::new(AtomicBool::new(false));
        let stop = stopping.clone();
        let thread = std::thread::spawn(move || {
            for socket in listener.incoming().take_while(|_| !stop.load(Ordering::SeqCst)) {
                // A failure here shows at the client.
                let _ = Self::answer(socket.unwrap(), config.clone());
            }
        });
        Self { address, stopping, thread: Some(thread) }
    }

    fn answer(socket: TcpStream, config: Arc<ServerConfig>) -> io::Result<()> {
        let mut stream =
            StreamOwned::new(ServerConnection::new(config).unwrap(), prepared(socket)?);
        for line in BufReader::new(&mut stream).lines() {
            if line?.is_empty() {
                break;
            }
        }
        let client =
            stream.conn.peer_certificates().map(|chain| base64(&chain[0])).unwrap_or_default();
        write!(stream, "HTTP/1.0 200 OK\r\n\r\n{client}")?;
        stream.conn.send_close_notify();
        stream.flush()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(self.address);
        let _ = self.thread.take().unwrap().join();
    }
}

fn prepared(socket: TcpStream) -> io::Result<TcpStream> {
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(MINUTE))?;
    Ok(socket)
}

/// The certificates that the server and the client each presented, in base64.
fn call(address: SocketAddr, config: &Arc<ClientConfig>) -> io::Result<[String; 2]> {
    let connection =
        ClientConnection::new(config.clone(), "localhost".try_into().unwrap()).unwrap();
    let mut stream = StreamOwned::new(connection, prepared(TcpStream::connect(address)?)?);
    stream.write_all(b"GET / HTTP/1.0\r\n\r\n")?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    Ok([
        base64(&stream.conn.peer_certificates().unwrap()[0]),
        response.lines().last().unwrap().to_owned(),
    ])
}

fn leaf(certificate: &Certificate) -> String {
    base64(&certificate.chain()[0])
}

/// A refresher and its renewals.
struct Peer(Refresher, EventStream<certs::Renewal>);

impl Peer {
    async fn start(bus: &Bus, builder: certs::RefresherBuilder) -> Self {
        let refresher = builder.start(bus).unwrap();
        let renewals = bus.consumer(&certs::renewals(refresher.name()), "test").stream().unwrap();
        let mut peer = Self(refresher, renewals);
        within(MINUTE, peer.1.recv()).await.unwrap();
        peer
    }

    /// A server and a client, each with a directory of that name.
    async fn pair(bus: &Bus, ca: &LocalCa, state: &Path) -> (Self, Self) {
        let builder = |name| {
            Refresher::builder(name, NAMES)
                .issuer(ca.clone())
                .store(DirStore::new(state.join(name), name))
        };
        (Self::start(bus, builder("server")).await, Self::start(bus, builder("client")).await)
    }

    async fn rotate(&mut self) -> String {
        self.0.refresh();
        leaf(within(MINUTE, self.1.recv()).await.unwrap().certificate())
    }
}

fn new_bus() -> Bus {
    Bus::builder().lane(certs::lane(["server", "client"])).build().unwrap()
}

#[tokio::test]
async fn mutual_tls_runs_without_a_failure_through_twenty_rotations() {
    let (bus, state) = (new_bus(), tempfile::tempdir().unwrap());
    let (mut server, mut client) = Peer::pair(&bus, &new_ca(), state.path()).await;
    let listener = Server::start(server.0.resolver().mutual_server_config());
    let (address, config) =
        (listener.address, Arc::new(client.0.resolver().mutual_client_config()));

    let (results, mut calls) = tokio::sync::mpsc::unbounded_channel();
    let callers = [(); 2].map(|()| {
        let (results, config) = (results.clone(), config.clone());
        std::thread::spawn(move || while results.send(call(address, &config)).is_ok() {})
    });
    drop(results);

    let mut seen = Vec::new();
    for _ in 0..20 {
        let (of_server, of_client) = tokio::join!(server.rotate(), client.rotate());
        let current = [of_server, of_client];
        assert_eq!(
            call(address, &config).unwrap(),
            current,
            "the very next handshake has both new certificates"
        );
        within(MINUTE, async {
            while seen.last() != Some(&current) {
                seen.push(calls.recv().await.unwrap().unwrap());
            }
        })
        .await;
    }
    calls.close();
    while let Some(result) = calls.recv().await {
        seen.push(result.unwrap());
    }
    callers.into_iter().for_each(|caller| caller.join().unwrap());
    assert!(seen.iter().flatten().collect::<HashSet<_>>().len() >= 40);
    println!("{} handshakes in the background, none failed", seen.len());
}

#[tokio::test]
async fn trust_follows_the_ca_bundle_in_both_directions() {
    let bus = new_bus();
    let stores = [MemoryStore::new(), MemoryStore::new()];
    let trusting = |roots: &[&str]| {
        let bundle: String = roots.iter().map(|root| fixture(root)).collect();
        // A follower lets its bundle go only along with its certificate.
        let leaf = if roots.is_empty() { "ed25519" } else { "rsa" };
        Identity::from_pem(chain(leaf), fixture(&format!("{leaf}.key")), bundle).unwrap()
    };
    let mut peers = Vec::new();
    for (name, store) in ["server", "client"].into_iter().zip(&stores) {
        store.save(&trusting(&["root.crt"])).await.unwrap();
        peers.push(Peer::start(&bus, Refresher::follower(name, store.clone())).await);
    }
    let listener = Server::start(peers[0].0.resolver().mutual_server_config());
    let config = Arc::new(peers[1].0.resolver().mutual_client_config());
    call(listener.address, &config).unwrap();

    for (peer, store) in peers.iter_mut().zip(&stores) {
        for (roots, trusted) in [
            (&["other-root.crt"][..], false),
            (&[], false),
            (&["other-root.crt", "root.crt"], true),
        ] {
            store.save(&trusting(roots)).await.unwrap();
            peer.rotate().await;
            assert_eq!(
                call(listener.address, &config).is_ok(),
                trusted,
                "{} trusts {roots:?}",
                peer.0.name()
            );
        }
    }
}

fn run(state: &Path, command: &str) -> Output {
    let mut words = command.split_whitespace();
    Command::new(words.next().unwrap()).args(words).current_dir(state).output().unwrap()
}

fn succeeds(state: &Path, command: &str) -> String {
    let output = run(state, command);
    assert!(output.status.success(), "{command}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn openssl_verifies_what_each_kind_of_ca_issues() {
    let import = |name: &str, bundle: String| {
        let ca = Identity::from_pem(
            fixture(&format!("{name}.crt")),
            fixture(&format!("{name}.key")),
            bundle,
        );
        LocalCa::builder(NAMES).import(ca.unwrap()).unwrap()
    };
    let cas = [
        new_ca(),
        import("root", String::new()),
        import("other-root", String::new()),
        import("intermediate", fixture("root.crt")),
    ];
    for ca in cas {
        let (bus, state) = (new_bus(), tempfile::tempdir().unwrap());
        let (server, _) = Peer::pair(&bus, &ca, state.path()).await;
        let dir = state.path().join("server");
        let verify = |check: &str| {
            format!("openssl verify -x509_strict -CAfile ca.crt -untrusted tls.crt {check} tls.crt")
        };
        succeeds(&dir, &verify("-purpose sslserver -verify_hostname localhost"));
        succeeds(&dir, &verify("-purpose sslclient -verify_ip 127.0.0.1"));
        assert!(!run(&dir, &verify("-verify_hostname example.com")).status.success());
        assert_eq!(
            succeeds(&dir, "openssl pkey -in tls.key -pubout"),
            succeeds(&dir, "openssl x509 -in tls.crt -pubkey -noout")
        );
        let fingerprint = succeeds(&dir, "openssl x509 -in tls.crt -noout -fingerprint -sha256");
        assert!(
            fingerprint
                .replace(':', "")
                .to_lowercase()
                .contains(&server.0.certificate().unwrap().fingerprint())
        );
    }
}

#[tokio::test]
#[ignore = "needs curl"]
async fn curl_connects_with_the_stored_files_across_rotations() {
    let (bus, state) = (new_bus(), tempfile::tempdir().unwrap());
    let (mut server, mut client) = Peer::pair(&bus, &new_ca(), state.path()).await;
    let listener = Server::start(server.0.resolver().mutual_server_config());
    let curl = format!(
        "curl -q -sS --noproxy * --max-time 60 --cacert client/ca.crt https://{}/",
        listener.address
    );
    for version in ["--tls-max 1.2", "--tlsv1.3"] {
        server.rotate().await;
        let presented = client.rotate().await;
        assert_eq!(
            succeeds(
                state.path(),
                &format!("{curl} {version} --cert client/tls.crt --key client/tls.key")
            ),
            presented
        );
        assert!(
            !run(state.path(), &format!("{curl} {version}")).status.success(),
            "served with no client certificate"
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn mutual_tls_runs_without_a_failure_through_a_rollover_with_a_restart_at_each_stage() {
    let state = tempfile::tempdir().unwrap();
    // As two processes would, each opens the CA's directory for itself.
    let start = async |name: &'static str| {
        let (bus, ca) = (new_bus(), LocalCa::builder(NAMES).ca_lifetime(60 * SECOND));
        let ca = ca.open(state.path().join("ca")).unwrap();
        let builder = Refresher::builder(name, NAMES).issuer(ca.clone()).lifetime(20 * SECOND);
        let builder =
            builder.store(DirStore::new(state.path().join(name), name)).check_interval(SECOND);
        (Peer::start(&bus, builder).await, ca, bus)
    };
    let (mut server, mut client) = (start("server").await, start("client").await);
    let old_root = server.1.certificate().chain()[0].clone();
    let endpoints = |server: &Peer, client: &Peer| {
        let listener = Server::start(server.0.resolver().mutual_server_config());
        Arc::new((listener, Arc::new(client.0.resolver().mutual_client_config())))
    };
    let (current, in_use) = tokio::sync::watch::channel(endpoints(&server.0, &client.0));
    let caller = std::thread::spawn(move || {
        let mut seen = Vec::new();
        while in_use.has_changed().is_ok() {
            let endpoints = Arc::clone(&in_use.borrow());
            seen.push(call(endpoints.0.address, &endpoints.1).unwrap());
        }
        seen
    });

    // Whether the CA has the new root, the certificate's bundle has it, it signs, and the old root is gone.
    for stage in 0..4 {
        let has_reached = |(peer, ca, _): &(Peer, LocalCa, Bus)| {
            let certificate = peer.0.certificate().unwrap();
            let leaf = x509_parser::parse_x509_certificate(&certificate.chain()[0]).unwrap().1;
            let old = x509_parser::parse_x509_certificate(&old_root).unwrap().1;
            let has_new = |it: &Certificate| it.ca_bundle().iter().any(|root| *root != old_root);
            let is_gone = !certificate.ca_bundle().contains(&old_root);
            [
                has_new(ca.certificate()),
                has_new(&certificate),
                leaf.issuer() != old.subject(),
                is_gone,
            ][stage]
        };
        let mut pause = tokio::time::interval(SECOND / 20);
        within(2 * MINUTE, async {
            while !has_reached(&server) {
                pause.tick().await;
            }
        })
        .await;
        for (name, process) in [("server", &mut server), ("client", &mut client)] {
            process.0.0.stop().await;
            *process = start(name).await;
        }
        assert!(has_reached(&server), "a restart undid stage {stage}");
        current.send(endpoints(&server.0, &client.0)).unwrap();
    }
    call(current.borrow().0.address, &current.borrow().1).unwrap();
    drop(current);
    let seen = caller.join().unwrap();
    assert!(seen.iter().flatten().collect::<HashSet<_>>().len() >= 10);
    println!("{} handshakes, none failed", seen.len());
}

#[tokio::test]
async fn a_peer_whose_root_has_ended_is_refused_in_both_directions() {
    let (root, leaf, now) = (Party::new("root"), Party::new("leaf"), SystemTime::now());
    let in_2020 = SystemTime::UNIX_EPOCH + 50 * 366 * DAY;
    for ends in [[now + DAY; 2], [in_2020, now + DAY], [now + DAY, in_2020]] {
        let (bus, mut peers) = (new_bus(), Vec::new());
        for (name, ends) in ["server", "client"].into_iter().zip(ends) {
            let (store, bundle) =
                (MemoryStore::new(), root.signed_by(&root, ends) + &fixture("root.crt"));
            let identity =
                Identity::from_pem(leaf.signed_by(&root, now + DAY), leaf.key_pem(), bundle);
            store.save(&identity.unwrap()).await.unwrap();
            peers.push(Peer::start(&bus, Refresher::follower(name, store)).await);
        }
        let listener = Server::start(peers[0].0.resolver().mutual_server_config());
        let outcome =
            call(listener.address, &Arc::new(peers[1].0.resolver().mutual_client_config()));
        assert_eq!(outcome.is_ok(), !ends.contains(&in_2020), "{outcome:?}");
    }
}

#[tokio::test]
async fn a_client_may_have_only_a_spiffe_id_but_a_server_needs_a_dns_name_too() {
    const ID: &str = "spiffe://acme.test/agent";
    let ca = LocalCa::builder([ID, "localhost"]).generate().unwrap();
    for names in [&[ID][..], &[ID, "localhost"]] {
        let bus = new_bus();
        let server =
            Peer::start(&bus, Refresher::builder("server", names).issuer(ca.clone())).await;
        let client = Peer::start(&bus, Refresher::builder("client", [ID]).issuer(ca.clone())).await;
        let listener = Server::start(server.0.resolver().mutual_server_config());
        let outcome = call(listener.address, &Arc::new(client.0.resolver().mutual_client_config()));
        assert_eq!(outcome.is_ok(), names.len() == 2, "{outcome:?}");
    }
}
