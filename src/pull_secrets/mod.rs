//! Registry credentials, scoped by the image pull secrets that they came from.
//!
//! A sensor that scans a workload's image should use only the credentials that the workload
//! itself could use. A [`Store`] answers that question as kubelet would, and [`Change`]s keep
//! it current: directly, as here, or from [`CHANGES`] through a [`StoreConsumer`].
//!
//! ```
//! use lanebus::pull_secrets::{Change, ObjectRef, PullSecret, SecretType, Store, Workload};
//!
//! let body = br#"{"auths": {"reg.acme.test": {"username": "bob", "password": "pw"}}}"#;
//! let source = ObjectRef::new("prod", "shop", "regcred");
//! let secret = PullSecret::parse(source, SecretType::DockerConfigJson, body);
//!
//! let store = Store::new();
//! let outcome = store.apply(&Change::secret_updated(secret));
//! assert!(outcome.errors().is_empty());
//!
//! let image = "reg.acme.test/shop/cart:1.2".parse()?;
//! let cart = Workload::new("prod", "shop").with_pull_secrets(["regcred"]);
//! assert_eq!(store.lookup(&cart, &image)[0].credentials().username(), "bob");
//!
//! let neighbour = Workload::new("prod", "blog").with_pull_secrets(["regcred"]);
//! assert!(store.lookup(&neighbour, &image).is_empty());
//! # Ok::<(), lanebus::pull_secrets::Error>(())
//! ```
//!
//! `docs/pull-secrets.md` is the guide.

mod change;
mod cluster;
mod consumer;
mod docker_config;
mod error;
mod explain;
mod image;
mod integration;
mod lookup;
mod metrics;
mod object_ref;
mod probe;
mod registry_key;
mod reprocess;
mod secret;
mod secret_type;
mod state;
mod store;
mod tls;
mod workload;

pub use change::{Change, Outcome};
pub use consumer::{CHANGES, REPROCESS, StoreConsumer, lane};
pub use error::{Error, ErrorKind};
pub use explain::{Explanation, Finding, FindingKind};
pub use image::ImageName;
pub use integration::{Credentials, Integration, IntegrationId, ManualIntegration};
pub use object_ref::ObjectRef;
pub use probe::{ProbeAnswer, TlsProbe};
pub use registry_key::RegistryKey;
pub use reprocess::{ReprocessRequest, ReprocessTarget};
pub use secret::PullSecret;
pub use secret_type::SecretType;
pub use store::Store;
pub use tls::{TlsDecision, TlsPolicy};
pub use workload::Workload;
