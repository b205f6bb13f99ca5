//! Metrics, a health check and a status page over HTTP.
//!
//! ```no_run
//! # let bus = lanebus::Bus::builder().build()?;
//! let server = lanebus::http::Monitor::new(&bus).serve()?;
//! println!("status page: http://{}/", server.local_addr());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | Route | Answer |
//! |---|---|
//! | `/` | The status page |
//! | `/metrics` | The metrics of the bus and of your registries, for Prometheus |
//! | `/healthz` | 200, or 503 once shutdown has begun or while a call is past its limit |
//! | `/readyz` | 200, or 503 with a line for each [readiness check](Monitor::readiness) that fails |
//! | `/snapshot.json` | [`Bus::snapshot`](crate::Bus::snapshot), and who is holding things up |
//! | `/snapshot.mmd` | The same as a Mermaid flowchart |
//!
//! [`Monitor::router`] gives the same routes to a server of your own. `docs/http.md` is the guide.

mod access;
mod blame;
#[cfg(feature = "certs")]
mod certificates;
mod error;
mod health;
mod json;
mod limits;
mod monitor;
mod page;
mod readiness;
mod routes;
#[cfg(feature = "scope")]
mod scope;
mod scrape;
mod server;
#[cfg(feature = "kubernetes")]
mod watches;

/// The version of axum whose `Router` appears here.
pub use axum;

pub use error::{Error, ErrorKind};
pub use monitor::{DEFAULT_ADDRESS, Monitor};
#[cfg(feature = "scope")]
pub use scope::scope_router;
pub use server::Server;
