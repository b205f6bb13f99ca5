//! Kubernetes watches as topics, and certificates in Secrets.
//!
//! A [`Watcher`] lists resources, follows their changes and publishes them. With the features `scope`
//! and `pull-secrets` it has ready-made feeds for those, and with `certs` there is a `SecretStore`.
//! You bring the [`kube::Client`], and choose its TLS and `k8s-openapi`'s version feature.
//! `docs/kubernetes.md` is the guide.

mod api;
mod builder;
mod collection;
mod error;
mod event;
mod metrics;
#[cfg(feature = "scope")]
mod namespaces;
mod progress;
#[cfg(feature = "pull-secrets")]
mod pull_secrets;
mod reflector;
#[cfg(feature = "certs")]
mod secret_store;
mod sink;
mod watch;
mod watcher;

/// The version of k8s-openapi whose types appear here.
pub use k8s_openapi;
/// The version of kube whose types appear here.
pub use kube;

pub use self::builder::WatcherBuilder;
pub use self::error::{Error, ErrorKind};
pub use self::event::{ObjectKey, WatchEvent};
#[cfg(feature = "http")]
pub(crate) use self::progress::Progress;
pub use self::progress::{WatchState, WatchStatus};
#[cfg(feature = "certs")]
pub use self::secret_store::SecretStore;
pub use self::watch::Watch;
pub use self::watcher::Watcher;
