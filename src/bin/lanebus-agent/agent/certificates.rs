//! Starts a refresher for each certificate in the configuration.

use std::path::Path;

use lanebus::Bus;
use lanebus::certs::{self, DirStore, LocalCa, Refresher};
use lanebus::prometheus::Registry;

use crate::Result;
use crate::config::{Certificate, Config, Name, Span};

pub(super) async fn start(
    bus: &Bus,
    registry: &Registry,
    config: &Config,
) -> Result<Vec<Refresher>> {
    let mut refreshers = Vec::new();
    for (Name(name), certificate) in &config.certificates {
        let refresher = start_one(bus, name, certificate, &config.state_dir).await;
        let refresher = refresher.map_err(|error| format!("[certificates.{name}]: {error}"))?;
        refresher.register_metrics(registry)?;
        refreshers.push(refresher);
    }
    Ok(refreshers)
}

async fn start_one(
    bus: &Bus,
    name: &str,
    certificate: &Certificate,
    state_dir: &Path,
) -> Result<Refresher, certs::Error> {
    let (names, lifetime) = match certificate {
        // Its directory may be filled later, so the agent does not wait for it.
        Certificate::Followed(dir) => {
            return Refresher::follower(name, DirStore::read_only(dir)).start(bus);
        }
        Certificate::Issued { names, lifetime } => (names, lifetime),
    };
    // All share the CA in that directory, and each may have only its own names signed.
    let ca = LocalCa::builder(names).open(state_dir.join("ca"))?;
    let store = DirStore::new(state_dir.join("certificates").join(name), name);
    let mut builder = Refresher::builder(name, names).issuer(ca).store(store);
    if let Some(Span(lifetime)) = *lifetime {
        builder = builder.lifetime(lifetime);
    }
    let refresher = builder.start(bus)?;
    refresher.ready().await?;
    Ok(refresher)
}
