//! The fields of secrets and service accounts.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use lanebus::pull_secrets::{ObjectRef, PullSecret, SecretType};

use super::field::Field;
use crate::input::Problem;

/// `None` for a secret of another type.
pub(super) fn pull_secret(
    secret: &Field<'_>,
    at: &ObjectRef,
) -> Result<Option<PullSecret>, Problem> {
    let written = secret.get("type")?.text()?.unwrap_or_default();
    let Ok(secret_type) = written.parse::<SecretType>() else {
        return Ok(None);
    };
    let key = secret_type.data_key();
    // The API server lets `stringData` overwrite `data`.
    let body = match secret.get("stringData")?.get(key)?.text()? {
        Some(text) => text.into(),
        None => base64(&secret.get("data")?.get(key)?)?,
    };
    Ok(Some(PullSecret::parse(at.clone(), secret_type, &body)))
}

/// The `base64` command wraps its lines, and YAML may fold them.
fn base64(field: &Field<'_>) -> Result<Vec<u8>, Problem> {
    let text: String = field.text()?.unwrap_or_default().split_ascii_whitespace().collect();
    let decoded = STANDARD_NO_PAD.decode(text.trim_end_matches('='));
    decoded.map_err(|_| (field.place).problem("is not base64; plain text goes under `stringData`"))
}

pub(super) fn secret_names<'a>(account: &Field<'a>) -> Result<Vec<&'a str>, Problem> {
    let mut names = Vec::new();
    for reference in account.get("imagePullSecrets")?.items()? {
        names.extend(reference.get("name")?.text()?);
    }
    Ok(names)
}
