//! Reads a pull secret's body as kubelet does.
//!
//! serde's own type errors quote the offending value, which may be a password. So values stay
//! raw until their type is known, and only syntax errors, which quote nothing, are passed on.

use std::collections::HashSet;
use std::fmt;

use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use base64::{Engine, alphabet};
use secrecy::zeroize::Zeroizing;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::error::{Error, ErrorKind};
use super::integration::Credentials;
use super::registry_key::RegistryKey;
use super::secret_type::SecretType;
use crate::common::quoted::Quoted;

/// Kubernetes' own limit on a secret.
const MAX_BODY_BYTES: usize = 1 << 20;
/// A body has room for 100,000, and each lookup that names the secret reads them all under the
/// lock that every namespace shares.
const MAX_ENTRIES: usize = 1000;

/// An object's members, in order and with their repeats.
type Members<'a> = Vec<(String, &'a RawValue)>;
type ReadEntry = Result<(RegistryKey, Credentials), Error>;

pub(super) fn read(secret_type: SecretType, body: &[u8]) -> Result<Vec<ReadEntry>, Error> {
    if body.len() > MAX_BODY_BYTES {
        let message = format!("the body has {} bytes; the limit is {MAX_BODY_BYTES}", body.len());
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    let text = decode_text(body).map_err(invalid_body)?;
    if text.trim().is_empty() {
        return Err(invalid_body(format!("{} is missing or empty", secret_type.data_key())));
    }
    let document = serde_json::from_str(&text).map_err(|error| syntax_error(&text, &error))?;
    let top = members(document).map_err(|cause| invalid_body(format!("the body {cause}")))?;
    let mut entries = match secret_type {
        SecretType::DockerConfigJson => entries_under_auths(&top)?,
        SecretType::Dockercfg => entries_at_top_level(top)?,
    };
    if entries.len() > MAX_ENTRIES {
        let message = format!("the body has {} entries; the limit is {MAX_ENTRIES}", entries.len());
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    keep_last_of_each_key(&mut entries);

    let mut ids = HashSet::new();
    let read_entry = |(key, value): (String, &RawValue)| {
        let registry: RegistryKey = key.parse()?;
        let refuse = |cause: String| {
            Error::new(
                ErrorKind::InvalidEntry,
                format!("entry {} {cause}", Quoted(registry.as_str())),
            )
        };
        let credentials = credentials(value).map_err(refuse)?;
        if !ids.insert(registry.clone()) {
            return Err(refuse(
                "differs from an earlier one only in its key's login or query".into(),
            ));
        }
        Ok((registry, credentials))
    };
    Ok(entries.into_iter().map(read_entry).collect())
}

fn invalid_body(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::InvalidBody, message)
}

fn syntax_error(text: &str, error: &serde_json::Error) -> Error {
    let is_encoded_json = decode_base64(text).is_some_and(|bytes| bytes.starts_with(b"{"));
    invalid_body(if is_encoded_json {
        "the body is base64, not JSON: it was encoded once too often".to_owned()
    } else {
        format!("the body is not JSON: {error}")
    })
}

/// UTF-8, or what a byte-order mark says: a body often starts as a file saved on Windows.
fn decode_text(body: &[u8]) -> Result<Zeroizing<String>, String> {
    let text = match body {
        [0xFF, 0xFE, rest @ ..] => decode_utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => decode_utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => decode_utf8(rest),
    };
    text.map(Zeroizing::new)
}

fn decode_utf8(bytes: &[u8]) -> Result<String, String> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let line = bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
        format!("the body is not UTF-8 at line {line}")
    })
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd_byte) = bytes.as_chunks();
    match char::decode_utf16(pairs.iter().copied().map(unit)).collect() {
        Ok(text) if odd_byte.is_empty() => Ok(text),
        _ => Err("the body starts as UTF-16, but is not valid UTF-16".to_owned()),
    }
}

fn entries_under_auths<'a>(top: &Members<'a>) -> Result<Members<'a>, Error> {
    if named(top, "auths").next().is_none() && top.iter().any(|(_, value)| is_entry(value)) {
        let found = "has registries at the top level and no \"auths\"";
        return Err(wrong_shape(found, SecretType::Dockercfg, SecretType::DockerConfigJson));
    }
    let mut entries = Vec::new();
    for auths in named(top, "auths") {
        entries.extend(members(auths).map_err(|cause| invalid_body(format!("\"auths\" {cause}")))?);
    }
    Ok(entries)
}

fn entries_at_top_level(top: Members<'_>) -> Result<Members<'_>, Error> {
    if named(&top, "auths").any(|auths| !is_entry(auths)) {
        let found = "has its registries under \"auths\"";
        return Err(wrong_shape(found, SecretType::DockerConfigJson, SecretType::Dockercfg));
    }
    Ok(top)
}

fn wrong_shape(found: &str, shape: SecretType, declared: SecretType) -> Error {
    let message = format!(
        "the body {found}, which is the shape of {shape}, but the secret's type is {declared}"
    );
    Error::new(ErrorKind::WrongShape, message)
}

fn is_entry(value: &RawValue) -> bool {
    members(value).is_ok_and(|fields| {
        ["auth", "username", "password"].iter().any(|name| named(&fields, name).next().is_some())
    })
}

fn keep_last_of_each_key(entries: &mut Members<'_>) {
    let mut seen = HashSet::new();
    entries.reverse();
    entries.retain(|(key, _)| seen.insert(key.clone()));
    entries.reverse();
}

fn credentials(entry: &RawValue) -> Result<Credentials, String> {
    let fields = members(entry)?;
    let username = text_field(&fields, "username")?;
    let password = text_field(&fields, "password")?;
    let auth = text_field(&fields, "auth")?;
    // Unused, but kubelet refuses an entry in which it has the wrong type.
    text_field(&fields, "email")?;
    if auth.is_empty() {
        return Ok(Credentials::new(username.as_str(), password.as_str()));
    }
    let decoded = decode_base64(&auth).ok_or("has an \"auth\" that is not base64")?;
    let login =
        str::from_utf8(&decoded).map_err(|_| "has an \"auth\" that does not decode to UTF-8")?;
    let (username, password) =
        login.split_once(':').ok_or("has an \"auth\" with no colon between user and password")?;
    Ok(Credentials::new(username, password))
}

/// As lenient as Go: line breaks are skipped, padding is whole or absent, spare bits are ignored.
fn decode_base64(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let text = Zeroizing::new(text.replace(['\r', '\n'], ""));
    let padding = if text.ends_with('=') {
        DecodePaddingMode::RequireCanonical
    } else {
        DecodePaddingMode::RequireNone
    };
    let config = GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(padding);
    GeneralPurpose::new(&alphabet::STANDARD, config).decode(&*text).ok().map(Zeroizing::new)
}

/// The last value given for the field, or an empty one.
fn text_field(fields: &Members<'_>, name: &str) -> Result<Zeroizing<String>, String> {
    named(fields, name).try_fold(Zeroizing::default(), |_, value| {
        serde_json::from_str(value.get()).map(Zeroizing::new).map_err(|_| match type_of(value) {
            JsonType::String => format!("has a broken Unicode escape in \"{name}\""),
            other => format!("has {other} for \"{name}\", not a string"),
        })
    })
}

/// Go matches field names without regard to case, and takes `null` for an absent field.
fn named<'a>(members: &Members<'a>, name: &str) -> impl Iterator<Item = &'a RawValue> {
    members
        .iter()
        .filter(move |(key, value)| {
            key.eq_ignore_ascii_case(name) && type_of(value) != JsonType::Null
        })
        .map(|&(_, value)| value)
}

fn members(value: &RawValue) -> Result<Members<'_>, String> {
    match type_of(value) {
        JsonType::Null => Ok(Members::new()),
        JsonType::Object => serde_json::Deserializer::from_str(value.get())
            .deserialize_map(MembersVisitor)
            .map_err(|_| "has a broken Unicode escape in a key".to_owned()),
        other => Err(format!("is {other}, not an object")),
    }
}

struct MembersVisitor;

impl<'de> Visitor<'de> for MembersVisitor {
    type Value = Members<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum JsonType {
    Object,
    Array,
    String,
    Boolean,
    Null,
    Number,
}

fn type_of(value: &RawValue) -> JsonType {
    match value.get().as_bytes().first() {
        Some(b'{') => JsonType::Object,
        Some(b'[') => JsonType::Array,
        Some(b'"') => JsonType::String,
        Some(b't' | b'f') => JsonType::Boolean,
        Some(b'n') => JsonType::Null,
        _ => JsonType::Number,
    }
}

impl fmt::Display for JsonType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Object => "an object",
            Self::Array => "an array",
            Self::String => "a string",
            Self::Boolean => "a boolean",
            Self::Null => "null",
            Self::Number => "a number",
        })
    }
}
