//! Streams a text file of any size as UTF-8 with `\n` line ends, whatever its encoding.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read, Seek};
use std::path::Path;

use encoding_rs::{Decoder, UTF_16BE, UTF_16LE};

use crate::encoding::{MIB, encoding_of};
use crate::environment::Diagnostic;

const CHUNK_BYTES: usize = 64 * 1024;
/// UTF-16 and byte-order marks show themselves within this.
const HEAD_BYTES: usize = 256;

/// A reader that decodes its source a chunk at a time.
pub struct DecodingReader<R> {
    source: BufReader<R>,
    /// `None` once the source has ended.
    decoder: Option<Decoder>,
    ready: Cursor<String>,
    /// The last character decoded, which may be the first half of a line end.
    previous: Option<char>,
}

impl<R: Read + Seek> DecodingReader<R> {
    pub fn new(source: R) -> io::Result<Self> {
        let mut source = BufReader::with_capacity(CHUNK_BYTES, source);
        let decoder = Some(encoding_of(&encoding_sample(&mut source)?).new_decoder());
        source.rewind()?;
        Ok(Self { source, decoder, ready: Cursor::default(), previous: None })
    }
}

/// A warning, if the file is neither UTF-8 nor UTF-16 and so may be misread.
pub fn encoding_warning(path: &Path) -> Option<Diagnostic> {
    let file = File::open(path).ok()?;
    let sample = encoding_sample(&mut BufReader::new(file)).ok()?;
    // An error with no length only means that the sample ends in the middle of a character.
    let is_invalid = std::str::from_utf8(&sample).is_err_and(|error| error.error_len().is_some());
    if !is_invalid {
        return None;
    }
    let guess = encoding_of(&sample);
    if [UTF_16LE, UTF_16BE].contains(&guess) {
        return None;
    }
    let warning = format!(
        "it is not all UTF-8, so fa read it as {}, which may garble some letters; save it as UTF-8",
        guess.name()
    );
    Some(Diagnostic::file_warning(path, warning))
}

/// The bytes to guess the encoding from: the head of the file, and the lines that are not ASCII,
/// since the first accent may be anywhere.
fn encoding_sample(source: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut sample = Vec::new();
    while sample.len() < MIB {
        let start = sample.len();
        if source.take(CHUNK_BYTES as u64).read_until(b'\n', &mut sample)? == 0 {
            break;
        }
        if start >= HEAD_BYTES && sample[start..].is_ascii() {
            sample.truncate(start);
        }
    }
    Ok(sample)
}

impl<R: Read> DecodingReader<R> {
    fn decode_next_chunk(&mut self, mut decoder: Decoder) -> io::Result<()> {
        let bytes = self.source.fill_buf()?;
        let is_last = bytes.is_empty();
        let room = decoder.max_utf8_buffer_length(bytes.len()).unwrap_or(CHUNK_BYTES);
        let mut decoded = String::with_capacity(room);
        let (_, read, _) = decoder.decode_to_string(bytes, &mut decoded, is_last);
        self.source.consume(read);
        let fresh = match self.previous {
            // Tools that do not know about a byte-order mark sometimes add a second.
            None => decoded.trim_start_matches('\u{feff}'),
            Some('\r') => decoded.strip_prefix('\n').unwrap_or(&decoded),
            Some(_) => &decoded,
        };
        self.ready = Cursor::new(fresh.replace("\r\n", "\n").replace('\r', "\n"));
        self.previous = decoded.chars().next_back().or(self.previous);
        if !is_last {
            self.decoder = Some(decoder);
        }
        Ok(())
    }
}

impl<R: Read> Read for DecodingReader<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.ready.fill_buf()?.is_empty()
            && let Some(decoder) = self.decoder.take()
        {
            self.decode_next_chunk(decoder)?;
        }
        self.ready.read(into)
    }
}

#[test]
fn text_is_the_same_wherever_the_chunks_end() {
    for padding in CHUNK_BYTES - 8..CHUNK_BYTES + 2 {
        let text = format!("a\n{}\nCafé\n", "x".repeat(padding));
        let windows = text.replace('\n', "\r\n");
        let forms: [Vec<u8>; 4] = [
            format!("\u{feff}\u{feff}{windows}").into(),
            text.replace('\n', "\r").into(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            encoding_rs::WINDOWS_1252.encode(&windows).0.into(),
        ];
        for form in forms {
            let read = io::read_to_string(DecodingReader::new(Cursor::new(form)).unwrap()).unwrap();
            assert!(read == text, "with {padding} bytes of padding");
        }
    }
}
