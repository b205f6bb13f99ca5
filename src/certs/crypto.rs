//! What is taken from ring, which builds with only a C compiler.

use ring::digest::{SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};
use rustls::crypto::CryptoProvider;

use super::error::Error;

/// Named outright, so that nothing depends on the process's default provider.
#[allow(
    deprecated,
    reason = "rustls marks ring for lacking post-quantum key exchange; the guide says so"
)]
pub(super) fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

pub(super) fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut output = [0; 32];
    output.copy_from_slice(digest(&SHA256, bytes).as_ref());
    output
}

pub(super) fn random_bytes<const N: usize>() -> Result<[u8; N], Error> {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| Error::retryable("the operating system gave no random bytes"))?;
    Ok(bytes)
}

/// Sixteen hexadecimal digits, to make a name unique.
pub(super) fn random_suffix() -> Result<String, Error> {
    Ok(format!("{:016x}", u64::from_be_bytes(random_bytes()?)))
}
