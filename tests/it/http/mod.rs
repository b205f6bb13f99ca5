//! The monitoring routes, their server, and the files in `docs/monitoring`.

mod access;
mod blame;
#[cfg(unix)]
mod browser;
mod documented;
#[cfg(all(feature = "certs", feature = "nats", feature = "pull-secrets", feature = "scope"))]
mod every_feature;
mod limits;
#[cfg(unix)]
mod page;
mod prometheus;
mod readiness;
mod rig;
mod routes;
#[cfg(unix)]
mod showcase;
