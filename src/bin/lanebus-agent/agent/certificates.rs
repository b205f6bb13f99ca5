//! Starts a refresher for each certificate in the configuration.

use std::time::{Duration, SystemTime};

use lanebus::certs::{
    self, DirStore, LocalCa, LocalCaBuilder, Refresher, RefresherBuilder, StoredCa,
};
use lanebus::kubernetes::SecretStore;
use lanebus::kubernetes::kube::Client;
use lanebus::prometheus::Registry;
use lanebus::{Backoff, Bus};

use crate::config::{Certificate, Config, Name, SecretName, Span};
use crate::error::Result;

/// A Secret is more easily deleted than a directory, and replicas learn of each other through it.
const SECRET_CHECK_INTERVAL: Duration = Duration::from_secs(5);
/// The mark on the CA's Secret, as on its directory.
const CA_OWNER: &str = "local-ca";

/// They all stop when this is dropped.
pub(super) struct Certificates {
    issued: Vec<Refresher>,
    followed: Vec<Refresher>,
}

struct Setup<'a> {
    config: &'a Config,
    client: Option<&'a Client>,
    stored_ca: Option<StoredCa>,
}

impl Certificates {
    /// Waits for those that need only the disk. The API server may be down, and a followed directory empty.
    pub(super) async fn start(
        bus: &Bus,
        registry: &Registry,
        config: &Config,
        client: Option<&Client>,
    ) -> Result<Self> {
        let mut setup = Setup { config, client, stored_ca: None };
        setup.stored_ca = setup.stored_ca().map_err(|error| format!("[ca]: {error}"))?;
        let (mut issued, mut followed) = (Vec::new(), Vec::new());
        for (Name(name), certificate) in &config.certificates {
            let refresher = setup.start(bus, name, certificate).await;
            let refresher = refresher.map_err(|error| in_table(name, error))?;
            refresher.register_metrics(registry)?;
            match certificate {
                Certificate::Issued { .. } => issued.push(refresher),
                _ => followed.push(refresher),
            }
        }
        Ok(Self { issued, followed })
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Refresher> {
        self.issued.iter().chain(&self.followed)
    }

    /// Waits until each that the agent issues has a certificate. It fails if one never will.
    pub(super) async fn issued(&self) -> Result<()> {
        for refresher in &self.issued {
            let error = refresher.ready().await.err().or_else(|| permanent_error(refresher));
            error.map_or(Ok(()), |error| Err(in_table(refresher.name(), error)))?;
        }
        Ok(())
    }

    pub(super) fn readiness(&self) -> impl Fn() -> Result<(), String> + use<> {
        let issued = self.issued.clone();
        move || {
            issued.iter().try_for_each(|it| {
                problem(it).map_or(Ok(()), |why| Err(format!("{} {why}", it.name())))
            })
        }
    }
}

/// The route is open to all, so the error itself is left to the log and the status page.
fn problem(refresher: &Refresher) -> Option<&'static str> {
    if refresher.is_stopped() || permanent_error(refresher).is_some() {
        return Some("cannot be renewed");
    }
    match refresher.certificate() {
        None => Some("has not been issued yet"),
        Some(it) if it.chain_not_after() <= SystemTime::now() => Some("has expired"),
        Some(_) => refresher.is_failing_to_save().then_some("cannot be saved"),
    }
}

/// Such as a damaged CA, which does not stop a refresher until its certificate is due.
fn permanent_error(refresher: &Refresher) -> Option<certs::Error> {
    refresher.last_error().filter(certs::Error::is_permanent)
}

impl Setup<'_> {
    fn stored_ca(&self) -> Result<Option<StoredCa>> {
        let Some(secret) = &self.config.ca.secret else {
            return Ok(None);
        };
        let names = self.config.certificates.values().flat_map(Certificate::issued_names);
        let (store, names) = (self.secret_store(secret, CA_OWNER)?, Vec::from_iter(names));
        Ok((!names.is_empty()).then(|| StoredCa::new(self.ca(names), store)))
    }

    async fn start(&self, bus: &Bus, name: &str, certificate: &Certificate) -> Result<Refresher> {
        let (names, lifetime, secret) = match certificate {
            Certificate::Followed(dir) => {
                return Ok(Refresher::follower(name, DirStore::read_only(dir)).start(bus)?);
            }
            Certificate::FollowedSecret(secret) => {
                let store = SecretStore::read_only(self.client()?, &secret.namespace, &secret.name);
                return Ok(Refresher::follower(name, store).start(bus)?);
            }
            Certificate::Issued { names, lifetime, secret } => (names, lifetime, secret),
        };
        let mut builder = self.with_issuer(Refresher::builder(name, names), names)?;
        builder = match secret {
            Some(secret) => builder
                .store(self.secret_store(secret, name)?)
                .check_interval(SECRET_CHECK_INTERVAL),
            None => builder
                .store(DirStore::new(self.config.state_dir.join("certificates").join(name), name)),
        };
        if let Some(Span(lifetime)) = *lifetime {
            builder = builder.lifetime(lifetime);
        }
        let refresher = builder.start(bus)?;
        if secret.is_none() && self.stored_ca.is_none() {
            refresher.ready().await?;
        }
        Ok(refresher)
    }

    fn with_issuer(&self, builder: RefresherBuilder, names: &[String]) -> Result<RefresherBuilder> {
        Ok(match &self.stored_ca {
            // Its failures are the API server's, and are tried again as soon as a watch's are.
            Some(ca) => builder
                .issuer(ca.clone())
                .check_interval(SECRET_CHECK_INTERVAL)
                .backoff(Backoff::exponential(Duration::from_secs(1)).cap(Duration::from_secs(30))),
            // All share the CA in that directory.
            None => builder.issuer(self.ca(names).open(self.config.state_dir.join("ca"))?),
        })
    }

    fn ca(&self, names: impl IntoIterator<Item = impl AsRef<str>>) -> LocalCaBuilder {
        match self.config.ca.lifetime {
            Some(Span(lifetime)) => LocalCa::builder(names).ca_lifetime(lifetime),
            None => LocalCa::builder(names),
        }
    }

    fn secret_store(&self, secret: &SecretName, owner: &str) -> Result<SecretStore> {
        Ok(SecretStore::new(self.client()?, &secret.namespace, &secret.name, owner))
    }

    fn client(&self) -> Result<Client> {
        Ok(self.client.cloned().ok_or("a Secret needs a [kubernetes] table, or --kubernetes")?)
    }
}

fn in_table(name: &str, error: impl std::fmt::Display) -> String {
    format!("[certificates.{name}]: {error}")
}
