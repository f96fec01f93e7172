//! Requests parse the same however their bytes are split. The first byte chooses the split and the limits.

use holdfast::internals::resp::{Parser, ProtocolError, Request, RequestLimits, write_command};

type Requests = Vec<Result<Vec<Vec<u8>>, ProtocolError>>;

fn parse_in_steps(stream: &[u8], limits: RequestLimits, step: usize) -> Requests {
    let (mut parser, mut requests, mut start, mut end) = (Parser::default(), Vec::new(), 0, 0);
    loop {
        let mut arguments = Vec::new();
        let (len, words) = match parser.parse(&stream[start..end], limits, &mut arguments) {
            Ok(Request::Array(len)) => (len, arguments.into_iter().map(<[u8]>::to_vec).collect()),
            Ok(Request::Inline { len, words }) => (len, words),
            Ok(Request::Incomplete) if end == stream.len() => return requests,
            Ok(Request::Incomplete) => {
                assert!(arguments.is_empty());
                end = stream.len().min(end + step);
                continue;
            }
            Err(error) => {
                requests.push(Err(error));
                return requests;
            }
        };
        assert!((1..=end - start).contains(&len));
        requests.push(Ok(words));
        start += len;
    }
}

pub fn check(input: &[u8]) {
    // Whether a line of over 64 KiB is refused does depend on how it arrives.
    let [choice, stream @ ..] = &input[..input.len().min(64 << 10)] else { return };
    let limits = RequestLimits { bulk_bytes: 512 << 20, authenticated: choice & 1 == 0 };
    let whole = parse_in_steps(stream, limits, stream.len());
    assert_eq!(parse_in_steps(stream, limits, usize::from(choice / 2) + 1), whole);
    for words in whole.into_iter().flatten() {
        let mut written = Vec::new();
        write_command(&mut written, &words);
        assert_eq!(parse_in_steps(&written, RequestLimits::NONE, written.len()), [Ok(words)]);
    }
}

pub fn samples() -> Vec<Vec<u8>> {
    vec![
        b"\0*3\r\n$3\r\nSET\r\n$0\r\n\r\n$12\r\nhello\r\nworld\r\n*0\r\n*1\r\n$4\r\nPING\r\n".into(),
        b"\x05set \"a\\x41\\n\" 'b\\'c'\r\n\r\nPING\n*-1\r\n".into(),
    ]
}
