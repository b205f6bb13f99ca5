//! TLS certificates that stay fresh with no restart.
//!
//! A [`Refresher`] keeps one certificate. It looks in a [`Store`], asks an [`Issuer`] when renewal
//! is due, switches its rustls [`Resolver`] to the result and publishes a [`Renewal`].
//! `docs/certificates.md` is the guide.

mod builder;
mod bus;
mod ca_info;
mod certificate;
mod checker;
mod checks;
mod clock;
mod crypto;
#[cfg(unix)]
mod dir;
mod error;
mod identity;
mod issuer;
mod keeper;
mod local_ca;
mod metrics;
mod names;
mod order;
mod path;
mod pem;
mod refresher;
mod remote;
mod renewal;
mod rollover_notices;
mod schedule;
mod state;
#[cfg(feature = "http")]
mod status;
mod store;
mod stored_ca;
mod tls;

/// The version of rustls whose types appear here.
pub use rustls;

pub use self::builder::RefresherBuilder;
pub use self::bus::{ca_rollovers, lane, renewals};
pub use self::ca_info::{CaInfo, CaRollover};
pub use self::certificate::Certificate;
#[cfg(unix)]
pub use self::dir::DirStore;
pub use self::error::{Error, ErrorKind};
pub use self::identity::Identity;
pub use self::issuer::{Issuer, SigningReply, SigningRequest};
pub use self::local_ca::{LocalCa, LocalCaBuilder};
pub use self::refresher::Refresher;
pub use self::remote::{RemoteIssuer, serve_signer};
pub use self::renewal::{Renewal, Source};
#[cfg(feature = "http")]
pub(crate) use self::status::StatusSource;
pub use self::store::{MemoryStore, Store};
pub use self::stored_ca::StoredCa;
pub use self::tls::Resolver;
