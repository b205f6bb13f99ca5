//! PEM as people save it.
//!
//! The blocks are found here because rustls's reader gives no line numbers, takes an encrypted key
//! for no key, and skips in silence a block that is indented or follows a byte-order mark.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::error::Error;

/// Four times what a Kubernetes Secret can hold.
pub(super) const MAX_BYTES: usize = 4 << 20;

pub(super) const CERTIFICATE: &str = "CERTIFICATE";
pub(super) const REQUEST: &str = "CERTIFICATE REQUEST";
const PKCS1_KEY: &str = "RSA PRIVATE KEY";
const PKCS8_KEY: &str = "PRIVATE KEY";
const SEC1_KEY: &str = "EC PRIVATE KEY";

const BEGIN: &str = "-----BEGIN ";
const END: &str = "-----END ";
const DASHES: &str = "-----";

/// Every certificate, with the line it starts on. A blank input has none; any other must have one.
pub(super) fn certificates(input: &[u8]) -> Result<Vec<(usize, CertificateDer<'static>)>, Error> {
    let text = decode_text(input)?;
    let blocks = blocks(&text)?;
    let mut found = Vec::new();
    for block in &blocks {
        match block.label {
            CERTIFICATE | "X509 CERTIFICATE" => found.push((block.line, block.der()?.into())),
            "TRUSTED CERTIFICATE" => {
                return Err(
                    block.error("has OpenSSL trust settings; convert it with `openssl x509`")
                );
            }
            "PKCS7" => {
                return Err(block.error("needs converting with `openssl pkcs7 -print_certs`"));
            }
            _ => {}
        }
    }
    if found.is_empty() && !text.trim().is_empty() {
        return Err(none_found("certificate", input, &blocks));
    }
    Ok(found)
}

pub(super) fn private_key(input: &[u8]) -> Result<PrivateKeyDer<'static>, Error> {
    let text = decode_text(input)?;
    let blocks = blocks(&text)?;
    let mut keys = blocks.iter().filter(|block| block.label.ends_with(PKCS8_KEY));
    let key = keys.next().ok_or_else(|| none_found("private key", input, &blocks))?;
    if let Some(second) = keys.next() {
        return Err(second.error("is a second key; keep only the certificate's own"));
    }
    if key.label == "ENCRYPTED PRIVATE KEY" || key.body.contains("4,ENCRYPTED") {
        return Err(key.error("is encrypted; decrypt it with `openssl pkey`"));
    }
    match key.label {
        PKCS1_KEY => Ok(PrivateKeyDer::Pkcs1(key.der()?.into())),
        PKCS8_KEY => Ok(PrivateKeyDer::Pkcs8(key.der()?.into())),
        SEC1_KEY => Ok(PrivateKeyDer::Sec1(key.der()?.into())),
        _ => Err(key.error("is not a PKCS#1, PKCS#8 or SEC1 key")),
    }
}

pub(super) fn signing_request(input: &[u8]) -> Result<Vec<u8>, Error> {
    let text = decode_text(input)?;
    let blocks = blocks(&text)?;
    match blocks.iter().find(|block| block.label.ends_with(REQUEST)) {
        Some(block) => block.der(),
        None => Err(none_found("signing request", input, &blocks)),
    }
}

pub(super) fn encode(label: &str, der: &[u8]) -> String {
    const BYTES_PER_LINE: usize = 48;
    let mut text = format!("{BEGIN}{label}{DASHES}\n");
    for line in der.chunks(BYTES_PER_LINE) {
        STANDARD.encode_string(line, &mut text);
        text.push('\n');
    }
    text + END + label + DASHES + "\n"
}

pub(super) fn encode_certificates(certificates: &[CertificateDer<'_>]) -> String {
    certificates.iter().map(|der| encode(CERTIFICATE, der)).collect()
}

pub(super) fn encode_key(key: &PrivateKeyDer<'_>) -> String {
    let label = match key {
        PrivateKeyDer::Pkcs1(_) => PKCS1_KEY,
        PrivateKeyDer::Sec1(_) => SEC1_KEY,
        _ => PKCS8_KEY,
    };
    encode(label, key.secret_der())
}

struct Block<'a> {
    label: &'a str,
    line: usize,
    body: &'a str,
}

impl Block<'_> {
    fn der(&self) -> Result<Vec<u8>, Error> {
        let digits: String = self.body.split_whitespace().collect();
        // The decoder's own message would quote a piece of a key.
        STANDARD.decode(digits).map_err(|_| self.error("is not valid base64"))
    }

    fn error(&self, problem: &str) -> Error {
        Error::invalid(format!("line {}: the {} block {problem}", self.line, self.label))
    }
}

/// Text with `\n` line ends and no byte-order marks. Decoding may be lossy, since blocks are ASCII.
fn decode_text(input: &[u8]) -> Result<String, Error> {
    if input.len() > MAX_BYTES {
        return Err(Error::invalid(format!("larger than the limit of {} MiB", MAX_BYTES >> 20)));
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = input.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match input {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(input).into_owned(),
    };
    // Joining files with `cat` leaves marks in the middle too.
    Ok(text.replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n"))
}

fn blocks(text: &str) -> Result<Vec<Block<'_>>, Error> {
    let newlines = |text: &str| text.matches('\n').count();
    let mut blocks = Vec::new();
    let mut line = 1;
    for (index, piece) in text.split(BEGIN).enumerate() {
        let mut outside = piece;
        if index > 0 {
            let block;
            (block, outside) = split_block(piece, line)?;
            blocks.push(block);
        }
        line += newlines(piece);
        if let Some(stray) = outside.find(END) {
            let line = line - newlines(&outside[stray..]);
            return Err(Error::invalid(format!("line {line}: an END line has no BEGIN line")));
        }
    }
    Ok(blocks)
}

/// Splits what follows `-----BEGIN ` into the block and the text after it.
fn split_block(piece: &str, line: usize) -> Result<(Block<'_>, &str), Error> {
    // Labels appear in errors, so anything that could be a key's digits is not taken for one.
    let is_label = |label: &str| {
        label.len() <= 40
            && label.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b' '))
    };
    let (label, rest) = piece
        .split_once(DASHES)
        .filter(|(label, _)| is_label(label))
        .ok_or_else(|| Error::invalid(format!("line {line}: the BEGIN line is malformed")))?;
    let block = |body| Block { label, line, body };
    match rest.split_once(&format!("{END}{label}{DASHES}")) {
        Some((body, outside)) => Ok((block(body), outside)),
        None => Err(block(rest).error("has no END line; is the file cut short?")),
    }
}

fn none_found(wanted: &str, input: &[u8], blocks: &[Block<'_>]) -> Error {
    let hint = match (blocks.first(), input) {
        (Some(block), _) => format!("; line {} has {} instead", block.line, block.label),
        (None, [0x30, 0x81..=0x83, ..] | [0x30, _, 0x02, 0x01, ..]) => {
            "; this looks like DER or PKCS#12, which needs converting to PEM".to_owned()
        }
        (None, _) if input.starts_with(b"LS0tLS1CRUdJTi") => {
            "; this is PEM encoded again as base64, which needs `base64 -d`".to_owned()
        }
        (None, _) => String::new(),
    };
    Error::invalid(format!("no {wanted} found{hint}"))
}
