fn main() -> std::process::ExitCode {
    fa::main()
}
