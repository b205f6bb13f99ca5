//! A mutual-TLS server whose certificate, and its client's, live 20 s and rotate on disk.
//!
//! `cargo run --example certs --features certs -- STATE_DIR` prints a `curl` command to try it with.
//! Start it again on the same directory, and it takes up the same CA and certificates.

use std::error::Error;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use lanebus::Bus;
use lanebus::certs::rustls::{ServerConfig, ServerConnection, StreamOwned};
use lanebus::certs::{self, DirStore, LocalCa, Refresher};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let state = PathBuf::from(std::env::args_os().nth(1).ok_or("usage: certs STATE_DIR")?);
    let bus = Bus::builder().lane(certs::lane(["server", "client"])).build()?;
    let ca = LocalCa::builder(["127.0.0.1", "client.internal"]).open(state.join("ca"))?;

    let start = |name: &str, host: &str| -> Result<Refresher, Box<dyn Error>> {
        bus.consumer(&certs::renewals(name), "printer").handle(|renewal| {
            let fingerprint = renewal.certificate().fingerprint();
            println!("{}: {fingerprint:.16} from {:?}", renewal.name(), renewal.source());
            Ok(())
        })?;
        let refresher = Refresher::builder(name, [host])
            .issuer(ca.clone())
            .store(DirStore::new(state.join(name), name))
            .lifetime(Duration::from_secs(20))
            .start(&bus)?;
        Ok(refresher)
    };
    let server = start("server", "127.0.0.1")?;
    let client = start("client", "client.internal")?;
    server.ready().await?;
    client.ready().await?;

    // Made once: each handshake gets the certificate and CA bundle of that moment.
    let config = Arc::new(server.resolver().mutual_server_config());
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!(
        "curl --cacert {dir}/ca.crt --cert {dir}/tls.crt --key {dir}/tls.key https://{}/",
        listener.local_addr()?,
        dir = state.join("client").display(),
    );
    std::thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            if let Err(error) = greet(socket, config.clone()) {
                eprintln!("connection failed: {error}");
            }
        }
    });

    tokio::signal::ctrl_c().await?;
    bus.shutdown(Duration::from_secs(5)).await;
    Ok(())
}

fn greet(socket: TcpStream, config: Arc<ServerConfig>) -> Result<(), Box<dyn Error>> {
    socket.set_read_timeout(Some(Duration::from_secs(5)))?;
    let mut stream = StreamOwned::new(ServerConnection::new(config)?, socket);
    for header in BufReader::new(&mut stream).lines() {
        if header?.is_empty() {
            break;
        }
    }
    stream.write_all(b"HTTP/1.0 200 OK\r\n\r\nHello over mutual TLS.\n")?;
    stream.conn.send_close_notify();
    Ok(stream.flush()?)
}
